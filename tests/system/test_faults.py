"""What goes wrong in flight, done to a real daemon."""

import errno
import json
import os
import re
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import structlog

from eih_agent.control.controller import Controller
from eih_agent.daemon.unit_link import UnitLink
from eih_agent.errors import Refusal
from eih_agent.ground.client import OutcomeUnknown
from firmware_bridge.protocol import Channel, Hello, Platform, Progress, UnitMessage, encode
from firmware_bridge.throttle import ThrottledLog
from firmware_bridge.unit import Unit
from tests.agent import BareUnit, daemon
from tests.bench.daemon import hub_of, resident_mib
from tests.faults import Radio, ext4, frozen, has_left, run, tmpfs, with_prelude
from tests.ground.hub import Hub, alert_kinds
from tests.ground.link import BadLink
from tests.hubs import worked
from tests.namespaces import need
from tests.support import running, wait_until

ROOT = Path(__file__).parents[2]


def hub_with(folder, lease_s=60, more_users=0):
    hub = Hub(folder / "hub", more_users)
    hub.edit("# lease_s = 5 ", f"lease_s = {lease_s} ")
    return hub


@contextmanager
def flying_on(disk, hub):
    """With the state, record and log on `disk`, found as under systemd. It may not be ready yet."""
    hub.file.write_text(hub.file.read_text().replace('state_dir = "state"', ""))
    hub.state, hub.log = disk / "state", disk / "log"
    env = os.environ | {"STATE_DIRECTORY": str(hub.state)}
    with (
        hub.log.open("a" if os.access(disk, os.W_OK) else "r") as log,
        running("run", "-c", hub.file, stderr=log, env=env) as hub.process,
    ):
        yield


def test_the_wall_clock_drives_nothing(tmp_path):
    need("cc")
    shim, offset = tmp_path / "wall_clock.so", tmp_path / "clock"
    run("cc", "-shared", "-fPIC", Path(__file__).with_name("wall_clock.c"), "-o", shim)
    offset.write_bytes(bytes(8))
    env = os.environ | {"LD_PRELOAD": str(shim), "WALL_CLOCK_OFFSET": str(offset)}
    command = [sys.executable, "-m", "tests.system.clock_jumps", tmp_path]
    subprocess.run(command, env=env, cwd=ROOT, check=True, timeout=100)


@pytest.mark.root
def test_an_acknowledged_change_outlasts_a_power_cut(tmp_path):
    """A copy of a mounted image holds what has reached the device, and nothing that is cached."""
    hub, image, after_cut = hub_with(tmp_path), tmp_path / "image", tmp_path / "after-cut"
    hub.edit("\n[agent]", "\n[record]\nenabled = false\n[agent]")  # its syncs would cover for ours
    with ext4(tmp_path / "disk", image, "commit=600", "noauto_da_alloc") as disk:
        with flying_on(disk, hub), hub.client() as client:
            client.set({"hub.compute_cps": 6e9})
            (disk / "unsynced").write_text("lost")
            client.set({"hub.compute_cps": 7e9})
        run("cp", "--sparse=always", image, after_cut)
    with ext4(tmp_path / "again", after_cut) as disk, flying_on(disk, hub), hub.client() as client:
        assert not (disk / "unsynced").exists() or not (disk / "unsynced").read_text()
        status = client.status()
        assert (status["revision"], status["hub"]["compute_cps"], status["alerts"]) == (3, 7e9, [])


@contextmanager
def full(disk):
    with (disk / "filler").open("wb", 0) as filler, pytest.raises(OSError) as error:
        for _ in range(100):
            filler.write(bytes(1 << 20))
    assert error.value.errno == errno.ENOSPC
    yield "No space left on device"
    (disk / "filler").unlink()


@contextmanager
def read_only(disk):
    run("mount", "-o", "remount,ro", disk)
    yield "Read-only file system"
    run("mount", "-o", "remount,rw", disk)


def assert_only_changes_stop(client, radio, reason):
    wait_until(lambda: "record" in alert_kinds(client))
    with pytest.raises(Refusal, match=reason):
        client.set({"hub.compute_cps": 1e9})
    assert radio.fresh_schedule().hub_compute_cps == 5e9 and not radio.fallbacks
    status = client.status()
    assert [alert["kind"] for alert in status["alerts"]] == ["disk", "record"]
    assert status["counts"]["record_gaps"] == 1 and status["counts"]["record_lost_entries"]


@pytest.mark.root
@pytest.mark.parametrize("fault", [full, pytest.param(read_only, marks=pytest.mark.slow)])
def test_it_starts_on_an_unusable_disk_and_recovers_with_it(tmp_path, fault):
    hub = hub_with(tmp_path)
    with tmpfs(tmp_path / "disk", "8M") as disk, ExitStack() as stack:
        (disk / "log").touch()
        with fault(disk) as reason:
            stack.enter_context(flying_on(disk, hub))
            client, radio = map(stack.enter_context, (hub.client(), Radio(hub)))
            assert_only_changes_stop(client, radio, reason)
        assert client.set({"hub.compute_cps": 6e9})["revision"] == 2
        wait_until(lambda: not alert_kinds(client))
        assert client.status()["counts"]["record_entries"] and (hub.state / "file").exists()
        if fault is full:
            assert hub.events("log_lost")[0]["lines"] >= 3


@contextmanager
def aborted(disk):
    """Read-only although files are open, as ext4 makes itself after an error."""
    run("mount", "-o", "remount,abort", disk)
    yield "Read-only file system"


@pytest.mark.root
@pytest.mark.slow
@pytest.mark.parametrize("fault", [full, aborted])
def test_a_disk_that_fails_in_flight_stops_only_changes(tmp_path, fault):
    hub, disk = hub_with(tmp_path), tmp_path / "disk"
    with (
        tmpfs(disk, "8M") if fault is full else ext4(disk, tmp_path / "image", "errors=remount-ro"),
        flying_on(disk, hub),
        hub.client() as client,
        Radio(hub) as radio,
    ):
        assert client.set({"user.gas.priority": 1}) and radio.fresh_schedule()
        with fault(disk) as reason:
            assert_only_changes_stop(client, radio, reason)
            hub.stop()


@pytest.mark.root
def test_a_frozen_disk_under_state_record_and_log_stops_neither_schedules_nor_a_stop(tmp_path):
    hub = hub_with(tmp_path)

    def stuck_threads():
        tasks = Path(f"/proc/{hub.process.pid}/task").iterdir()
        return sum("State:\tD" in (task / "status").read_text() for task in tasks)

    with ext4(tmp_path / "disk", tmp_path / "image") as disk, flying_on(disk, hub):
        wait_until((hub.state / "file").exists)
        with frozen(disk), Radio(hub) as radio, hub.client() as client:
            with hub.client(timeout_s=1.5) as hasty, pytest.raises(OutcomeUnknown) as unknown:
                hasty.set({"hub.compute_cps": 6e9})
            wait_until(lambda: stuck_threads() >= 3)
            assert radio.fresh_schedule().hub_compute_cps == 5e9
            assert client.outcome(unknown.value.command_id)["outcome"] == "saving"
            hub.process.terminate()
            wait_until(lambda: has_left(hub.process))
        assert hub.process.wait(20) == 0


def test_after_kill_9_the_unit_rides_on_its_lease_and_nothing_is_miscounted(tmp_path):
    def gas():
        return client.status()["users"][3]

    def receive(total_bits):
        radio.report = lambda: Progress(["gas"], received_bits=[total_bits])

    with hub_with(tmp_path) as hub, Radio(hub) as radio, hub.client() as client:
        radio.report = lambda: Channel(["gas"], [0.0])  # 1 bit/s/Hz
        wait_until(lambda: gas()["samples"])
        receive(2e6)
        wait_until(lambda: gas()["received_bits"])
        first = (hub.state / "checkpoint").read_bytes()
        client.set({"hub.compute_cps": 6e9})  # and a checkpoint follows
        wait_until(lambda: {path.read_bytes() for path in hub.state.glob("checkpoint")} - {first})
        receive(5e6)  # which no checkpoint has seen
        wait_until(lambda: gas()["received_bits"] == 5e6)
        radio.report = lambda: None
        hub.kill()
        (hub.state / "settings").write_bytes(bytes(100))  # and the crash has spoilt a file
        hub.start()

        schedule = radio.fresh_schedule()
        assert (schedule.epoch, schedule.hub_compute_cps, radio.fallbacks) == (2, 6e9, 0)
        assert (gas()["waiting_bits"], gas()["spectral_efficiency"]) == (18e6, pytest.approx(1))
        receive(9e6)
        wait_until(lambda: gas()["received_bits"] > 2e6)
        assert (gas()["waiting_bits"], gas()["stored_raw_bits"]) == (11e6, 9e6)
        assert alert_kinds(client) == ["state_damaged"] and hub.events("state_damaged")


FAULTS_OF_OURS = """
import os
os.environ["OPENBLAS_NUM_THREADS"] = "1"
from eih_agent.control import scheduler, units
from eih_agent.daemon.ground import queries

def spoil(owner, name, when):
    sound = getattr(owner, name)
    def spoilt(*args):
        result = sound(*args)
        return 1 / 0 if when(*args) else result
    setattr(owner, name, spoilt)

spoil(scheduler.Scheduler, "situation", lambda self, _: self._beliefs.drone.battery_fraction == 0.5)
spoil(units.Units, "answered", lambda self, name, answer: name == "cursed")
spoil(queries.Queries, "_keys", lambda *args: True)
"""


def test_a_fault_of_ours_costs_one_message_or_one_plan(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", with_prelude(tmp_path, FAULTS_OF_OURS)["PYTHONPATH"])
    with hub_with(tmp_path) as hub, Radio(hub) as radio, hub.client() as client:
        with BareUnit(hub.units_endpoint, "cursed") as cursed:
            cursed.send(Hello(["compute"]))
            wait_until(lambda: client.status()["counts"].get("failed_unit_messages") == 1)
        with pytest.raises(Refusal, match="the hub failed on this request"):
            client.keys()
        assert client.status()["counts"]["failed_ground_requests"] == 1
        for event in "unit_message_failed", "ground_request_failed":
            [entry] = wait_until(lambda event=event: hub.events(event))
            assert re.fullmatch(r"ZeroDivisionError.* at sitecustomize.py:\d+", entry["error"])

        good = radio.fresh_schedule()
        radio.report = lambda: Platform(battery_fraction=0.5)
        wait_until(lambda: hub.events("planner_failed"))
        assert "planner_failed" in alert_kinds(client)
        assert radio.fresh_schedule().bandwidth_hz == good.bandwidth_hz
        radio.report = lambda: Platform(battery_fraction=0.4)
        wait_until(lambda: "planner_failed" not in alert_kinds(client))
        assert not radio.fallbacks


@pytest.mark.parametrize(
    ("rate", "lease_s", "seconds"),
    [("inf", 2, 2.5), *(pytest.param(r, 5, 30, marks=pytest.mark.slow) for r in ("6400", "inf"))],
)
def test_a_flood_lets_no_lease_run_out_and_the_ground_is_answered(tmp_path, rate, lease_s, seconds):
    with (
        hub_with(tmp_path, lease_s, more_users=60) as hub,
        Radio(hub) as radio,
        hub.client(timeout_s=10) as client,
    ):
        ids, before_mib = radio.fresh_schedule().users, resident_mib(hub.process.pid)
        command = [sys.executable, "-m", "tests.system.flood", hub.units_endpoint, str(seconds)]
        with subprocess.Popen([*command, rate, *ids], stdout=subprocess.PIPE, cwd=ROOT) as flood:
            try:
                wait_until(lambda: client.status()["counts"].get("bad_messages"))
                revision = client.set({"hub.compute_cps": 6e9})["revision"]
                while flood.poll() is None:
                    assert radio.fresh_schedule().hub_compute_cps == 6e9
                    assert client.status()["revision"] == revision
                sent = json.load(flood.stdout)
            finally:
                flood.kill()
        counts = client.status()["counts"]
        print(sent, counts, resident_mib(hub.process.pid) - before_mib, "MiB")
        assert not radio.fallbacks and counts["bad_messages"] == sent["bad"]
        assert counts["unknown_user_entries"] == 8 * sent["bad"]
        assert resident_mib(hub.process.pid) < before_mib + 16
        logged = Counter(json.loads(line)["event"] for line in hub.log.read_text().splitlines())
        assert max(logged.values()) < 64 + sent["seconds"] + 5


@pytest.mark.timeout(20)
def test_a_queue_that_never_empties_does_not_hold_the_loop():
    """A real socket runs dry now and then, even in a flood."""
    controller, log = Controller(worked()), ThrottledLog(structlog.ReturnLogger())
    frame = encode(UnitMessage("radio", 1, 0.0, Channel(["gas"], [3.0])))
    part = SimpleNamespace(bytes=frame, more=False)
    endless = SimpleNamespace(recv=lambda *_, copy=True: b"address" if copy else part)
    mission = SimpleNamespace(controller=controller, now=lambda: 0.0, speed=1.0)
    UnitLink(endless, SimpleNamespace(), mission, log).drain()
    assert "radio" in controller.units.by_name


def test_a_stop_does_not_wait_for_schedules_that_cannot_be_sent():
    with (
        daemon(hub_of(1000)) as agent,
        BareUnit(agent.endpoint, "deaf") as deaf,
        BareUnit(agent.endpoint) as other,
    ):
        deaf.socket.rcvhwm = 1
        for _ in range(30):  # each earns a schedule, and the kernel has room for a few
            deaf.send(Hello(["compute"]))
            other.join()
        agent.process.terminate()
        assert agent.process.wait(10) == 0  # before a heartbeat would give the peer up


def test_the_units_endpoint_admits_only_its_own_listed_keys(tmp_path):
    hub = hub_with(tmp_path)
    hub.edit("\n[agent]", '\n[agent]\nsecret_key = "keys/hub.key_secret"\nunit_keys = "units"')
    (hub.folder / "units").mkdir()
    (hub.folder / "keys/stranger.key").rename(hub.folder / "units/radio.key")
    with (
        hub,
        Unit("a", ["radio"], endpoint=hub.units_endpoint, keys=hub.keys("stranger")) as listed,
        Unit("b", ["radio"], endpoint=hub.units_endpoint, keys=hub.keys("ground")) as unlisted,
    ):
        wait_until(lambda: listed.poll() or unlisted.poll() or hub.events("key_refused"))
        wait_until(lambda: listed.poll() or unlisted.poll() or listed.schedule)
        assert unlisted.schedule is None


@pytest.mark.slow
def test_a_unit_calls_again_through_a_tunnel_that_died_with_its_tcp_still_up(tmp_path):
    """On the real timers. test_peers.py has the link that dies altogether."""
    hub, dead = hub_with(tmp_path, lease_s=5), False
    hub.edit(hub.units_endpoint, "tcp://127.0.0.1:*")
    with hub, hub.client() as client, ExitStack() as stack:
        port = int(hub.events("ready")[0]["endpoint"].rpartition(":")[2])
        cable = stack.enter_context(BadLink(port, fault=lambda *_: "freeze" if dead else None))
        radio = stack.enter_context(Radio(hub, cable.endpoint))
        assert radio.fresh_schedule()
        dead = True
        wait_until(lambda: radio.fallbacks and "unit_lost" in alert_kinds(client))
        dead = False  # for new connections only
        assert radio.fresh_schedule(timeout=40) and not alert_kinds(client)
        assert cable.counts["connections"] == 2
