"""Sources feed a running daemon, and its status shows what the inputs say."""

import json
import math
import signal
import socket
from contextlib import contextmanager
from subprocess import DEVNULL, PIPE, TimeoutExpired

import numpy as np
import pytest
from pymavlink import mavutil
from scipy.special import exp1

from eih_agent.cli.main import main
from firmware_bridge.keys import create_keys
from tests.firmware_bridge.sources.feeding import Sender
from tests.support import running, wait_until

EARTH_RADIUS_M = 6_371_009
MEMORY_S = 600
PLACE_DEG = (-35.3630, 149.1670)  # 140 m from where the copter flew
SETTINGS = """
[hub]
bandwidth_hz = "500 kHz"
backhaul_bps = "500 kbit/s"
compute_cps = 5e9
[control]
memory_s = {memory_s}
[agent]
endpoint = "{endpoint}"
secret_key = "keys/hub.key_secret"
unit_keys = "units"
state_dir = "state"
[ground]
endpoint = "tcp://127.0.0.1:{port}"
secret_key = "keys/hub.key_secret"
operators = ["keys/ground.key"]
"""
USER = '[[user]]\nid = "{}"\ndata_bits = "1 MB"\ncycles_per_bit = 1000\noutput_ratio = 0.1\n'


class Hub:
    def __init__(self, folder, capsys):
        self.folder, self._capsys = folder, capsys
        self.flags = ["-c", folder / "hub.toml", "--server-key", folder / "keys/hub.key"]
        self.flags += ["--secret-key", folder / "units/source.key_secret", "--timeout", 30]

    def ask(self, *command):
        assert main([*map(str, command), "--json"]) == 0
        return json.loads(self._capsys.readouterr().out)

    def feed(self, *args):
        return self.ask("source", *args, *self.flags)

    def status(self):
        return self.ask("ctl", "-c", self.folder / "ground.toml", "status")

    def user(self, name):
        return next(user for user in self.status()["users"] if user["id"] == name)

    @contextmanager
    def running(self):
        with running("run", "-c", self.folder / "hub.toml", stderr=DEVNULL) as daemon:
            yield daemon


@pytest.fixture
def hub(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("eih_agent.cli.source.configure_logging", lambda: None)
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    hub = Hub(tmp_path, capsys)
    hub.ask("init", tmp_path, "--port", port)
    create_keys(tmp_path / "units", "source")
    (tmp_path / "hub.toml").write_text(
        SETTINGS.format(memory_s=MEMORY_S, endpoint=f"ipc://{tmp_path}/u", port=port)
        + USER.format("station")
        + USER.format("placed")
        + "latitude_deg = {}\nlongitude_deg = {}\n".format(*PLACE_DEG)
    )
    return hub


def ground_distance_m(one_deg, other_deg):
    (lat1, lon1), (lat2, lon2) = np.radians(one_deg), np.radians(other_deg)
    haversine = np.sin((lat2 - lat1) / 2) ** 2
    haversine += np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    return 2 * EARTH_RADIUS_M * math.asin(math.sqrt(haversine))


def prior(drone_deg, height_m):
    """The paper's air-to-ground channel, with its constants."""
    ground_m = ground_distance_m(drone_deg, PLACE_DEG)
    elevation_deg = math.degrees(math.atan2(abs(height_m), ground_m))
    in_sight = 1 / (1 + 5.0188 * math.exp(-0.3511 * (elevation_deg - 5.0188)))
    free_space_db = 20 * math.log10(4 * math.pi * 5.8e9 * math.hypot(ground_m, height_m) / 3e8)
    snr = 10 ** ((30 + 114 - free_space_db - 21 + (21 - 0.1) * in_sight) / 10)
    return math.exp(1 / snr) * exp1(1 / snr) / math.log(2)


def test_the_public_logs_give_the_right_status(hub, shared):
    flight, uplinks = (
        shared / "data/copter_flight.tlog",
        shared / "data/chirpstack_v3_uplinks.ndjson",
    )
    with hub.running():
        fixes, charges, armed_s = [], [], []
        log = mavutil.mavlink_connection(str(flight))
        while message := log.recv_match(type=["HEARTBEAT", "GLOBAL_POSITION_INT", "SYS_STATUS"]):
            if message.get_type() == "HEARTBEAT":
                armed_s += [message._timestamp] * bool(message.base_mode & 128)
            elif message.get_type() == "SYS_STATUS":
                charges.append((message._timestamp, message.battery_remaining))
            elif message.lat:
                fixes.append((message.lat / 1e7, message.lon / 1e7, message.relative_alt / 1000))
        log.close()

        sent = hub.feed("mavlink", flight)
        drone = hub.status()["drone"]
        assert sent["platform_reports"] == len(fixes) + len(charges) == 5552
        assert (drone["latitude_deg"], drone["longitude_deg"], drone["position_m"][2]) == fixes[-1]
        assert math.hypot(*drone["position_m"][:2]) == pytest.approx(
            ground_distance_m(fixes[0][:2], fixes[-1][:2]), rel=1e-3
        )
        assert drone["battery_fraction"] == charges[-1][1] / 100 == 0.2
        # The charge over the mean drain while armed, less the time since the motors stopped.
        fall_per_s = (charges[0][1] - charges[-1][1]) / len(armed_s)  # one heartbeat a second
        left_s = charges[-1][1] / fall_per_s - (charges[-1][0] - armed_s[-1])
        assert drone["endurance_s"] + drone["age_s"] == pytest.approx(left_s, rel=0.15)
        # The priors follow moves of a metre or more.
        expected = prior(fixes[-1][:2], fixes[-1][2])
        assert hub.user("placed")["spectral_efficiency"] == pytest.approx(expected, rel=0.01)

        hub.feed("chirpstack", uplinks, "--map", "D1D1E80000000033=station")
        user = hub.user("station")

    events = list(map(json.loads, uplinks.read_text().splitlines()))
    assert {event["txInfo"]["dr"] for event in events if "rxInfo" in event} == {5}
    assert user["samples"] == sum("rxInfo" in event for event in events) == 117
    assert 1463 < 8e6 / user["rate_bps"] < 1700  # 1 MB at 5,470 bit/s, and the frames' overhead
    assert user["age_s"] < 60


def test_a_placed_users_prior_moves_with_a_live_drone_across_a_restart_of_the_agent(hub):
    drone = Sender()

    def fly_to(place_deg, height_m):
        def arrived():
            source.stdin.buffer.write(drone.heartbeat() + drone.position(*place_deg, height_m))
            source.stdin.flush()
            return hub.status()["drone"]["latitude_deg"] == place_deg[0]

        wait_until(arrived)
        efficiency = hub.user("placed")["spectral_efficiency"]
        assert efficiency == pytest.approx(prior(place_deg, height_m), rel=1e-4)
        return efficiency

    with running("source", "mavlink", "-", *hub.flags, stdin=PIPE, stdout=PIPE) as source:
        with hub.running():
            far = fly_to((-35.38, 149.15), 120)
        with hub.running():
            assert fly_to(PLACE_DEG, 100) > far + 8
            source.communicate(timeout=30)
    assert source.returncode == 0


def test_a_stalled_agent_loses_nothing_of_a_file_that_is_then_followed(hub):
    rows = 3000
    log = hub.folder / "log.csv"
    log.write_text("time,user,snr\n" + "".join(f"{at},station,{at % 30}\n" for at in range(rows)))
    drone = Sender()
    track = [drone.position(1, 1, height_m) for height_m in range(150)]
    with (
        hub.running() as daemon,
        running("source", "csv", log, "--follow", *hub.flags, stdout=PIPE) as following,
        running("source", "mavlink", "-", *hub.flags, stdin=PIPE, stdout=PIPE) as piped,
    ):
        wait_until(lambda: hub.user("station")["samples"] == rows)
        wait_until(lambda: len(hub.status()["units"]) == 2)
        daemon.send_signal(signal.SIGSTOP)
        piped.stdin.buffer.write(drone.heartbeat() + b"".join(track))
        piped.stdin.close()
        with log.open("a") as file:
            file.write(f"{rows},station,7\n")
        with pytest.raises(TimeoutExpired):  # It will not leave before the agent has read it all.
            piped.wait(0.7)
        daemon.send_signal(signal.SIGCONT)
        assert piped.wait(30) == 0
        assert hub.status()["drone"]["position_m"][2] == 149
        wait_until(lambda: hub.user("station")["samples"] == rows + 1)
        following.terminate()
        assert "Channel samples: 3,001" in following.communicate(timeout=30)[0]
