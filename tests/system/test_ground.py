"""The ground station against a real agent, on a good link."""

import json
import os
import pty
import re
import resource
import select
import shlex
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
import zmq

from eih_agent.cli.main import main
from eih_agent.errors import InputError, Refusal
from eih_agent.ground import wire
from eih_agent.ground.client import Client, OutcomeUnknown
from firmware_bridge.keys import read_secret_key
from firmware_bridge.protocol import Channel, Progress
from firmware_bridge.unit import Unit
from tests.ground.hub import Hub, alert_kinds, exchange
from tests.support import eih, running, wait_until


@pytest.fixture
def hub(tmp_path):
    with Hub(tmp_path) as hub:
        yield hub


@contextmanager
def schedules(hub):
    """Gives a function that waits for two more schedules, and returns the unit that has them."""
    with Unit("radio", ["radio"], endpoint=hub.units_endpoint) as unit:

        def flow():
            versions = set()
            wait_until(
                lambda: (
                    unit.poll(0.05)
                    or versions.add(unit.schedule and unit.schedule.version)
                    or len(versions) > 2
                )
            )
            return unit

        yield flow


def test_every_verb(hub, capsys):
    def ctl(line, status=0):
        assert main(["ctl", "-c", str(hub.station), *shlex.split(line)]) == status
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if "--json" in line else out

    assert ctl("--json status")["users"][0]["left_bits"] == 80e6
    assert "finishes in 74 s" in ctl("status")
    assert ctl("set 'hub.backhaul_bps=1 Mbit/s' control.policy=replan --json")["revision"] == 2
    assert ctl("get hub.backhaul_bps control.policy --json") == {
        "hub.backhaul_bps": 1e6,
        "control.policy": "replan",
    }
    ctl("add a.b=c data_bits=1MB cycles_per_bit=10 output_ratio=5% position_m=[1,2,0]")
    ctl("set user.a.b=c.priority=2 user.a.b=c.eta=0.5")
    assert ctl("get user.a.b=c.eta") == "user.a.b=c.eta = 0.5\n"
    ctl("pause gas lidar")
    ctl("resume lidar")
    with schedules(hub) as flow:
        schedule = flow().schedule
    assert (schedule.paused, schedule.eta[4], schedule.hub_backhaul_bps) == ([3], 0.5, 992e3)
    ctl("unset user.a.b=c.eta")
    assert ctl("get user.a.b=c --json")["user.a.b=c"]["eta"] is None
    assert "s now," in ctl("remove cam-1 --dry-run")
    assert "must be at least 0" in ctl("set hub.compute_cps=-1", 2)
    assert "not KEY=VALUE" in ctl("set hub.bandwidth_hz=5 kHz", 2)
    assert "at revision 7, not 6" in ctl("remove gas --if-revision 6", 1)

    (pulled := hub.folder / "pulled.toml").write_text(ctl("get"))
    assert ctl(f"push {pulled} --json")["changes"] == ""
    assert ctl(f"push {hub.file} --json")["left_alone"] == ["agent", "ground"]
    assert ctl("get hub.backhaul_bps --json") == {"hub.backhaul_bps": 5e5}
    done = ctl("revert 2 --confirm-within 1min --json")
    assert "revision 10 confirmed" in ctl("confirm")
    assert ctl(f"outcome {done['id']}") == "it was applied, as revision 10\n"
    assert "(already applied)" in ctl(f"revert 2 --id {done['id']}")
    assert re.search(r"\n10 .* ground +revert +hub.backhaul_bps", ctl("revisions"))
    ctl("revoke guest")
    assert re.search(r"\nguest +revoked", ctl("keys"))


def test_what_is_not_allowed_is_refused_while_schedules_flow(hub):
    change = {"hub.compute_cps": 1}
    with schedules(hub) as flow, hub.client() as operator:
        with hub.client("stranger") as stranger, pytest.raises(Refusal, match="refused this key"):
            stranger.status()
        flow()
        with hub.client("guest") as viewer, pytest.raises(Refusal, match="may look but not"):
            assert viewer.status()["revision"] == 1
            viewer.set(change)
        flow()
        with hub.socket(None) as plain, plain.get_monitor_socket(zmq.EVENT_DISCONNECTED) as ends:
            plain.send(wire.pack({"type": "status"}), zmq.NOBLOCK)
            assert ends.poll(20_000) and not plain.poll(0)
        flow()
        with hub.socket() as big, big.get_monitor_socket(zmq.EVENT_DISCONNECTED) as ends:
            assert "limit of 1 MiB" in exchange(big, bytes(2**20 + 1))["reason"]
            assert exchange(big, b"\xc1")["error"] == "invalid"
            big.send(bytes(2**21))
            assert ends.poll(20_000) and not big.poll(0)
        with pytest.raises(InputError, match="limit of 1 MiB"):
            operator.set({"hub.compute_cps": os.urandom(2**20)})
        assert flow().schedule.hub_compute_cps == 5e9 and operator.status()["revision"] == 1


def test_revoking_shuts_open_connections_and_lasts(hub):
    with schedules(hub) as flow, hub.client("deputy") as deputy, hub.client("guest") as guest:
        assert deputy.set({"user.gas.priority": 1}) and guest.status()
        with hub.client() as operator:
            operator.revoke("deputy")
            with pytest.raises(Refusal, match="cannot revoke itself"):
                operator.revoke("ground")
        (hub.folder / "keys/guest.key").unlink()
        hub.edit("[hub]\n", "[hub\n")  # even a broken file does not keep a deleted key alive
        hub.reload()
        for client in (deputy, guest):
            with pytest.raises(Refusal, match="has been revoked"):
                client.status()
        flow()
    hub.edit("[hub\n", "[hub]\n")
    hub.edit('"keys/guest.key"', '"keys/stranger.key"')
    hub.reload()
    with hub.client("stranger") as newcomer:
        log = newcomer.revisions()
    assert [entry["by"] for entry in log] == [None, "deputy", "ground"]
    assert log[1]["key"].encode() == zmq.curve_public(hub.keys("deputy").secret_key)
    hub.kill()
    with hub.start().client("deputy") as deputy, pytest.raises(Refusal, match="refused this key"):
        deputy.status()
    for path in hub.folder.glob("keys/*_secret"):
        assert json.dumps(read_secret_key(path).decode())[1:-1] not in hub.log.read_text()


def test_a_trial_survives_kill_9_and_still_rolls_back(hub):
    with hub.client() as client:
        client.set({"hub.compute_cps": 6e9})
        client.set({"hub.compute_cps": 7e9}, confirm_within_s=2)
        hub.kill()
        hub.start()
        wait_until(lambda: alert_kinds(client) == ["rolled_back"])
        assert client.get("hub.compute_cps") == {"hub.compute_cps": 6e9}


def test_a_warm_restart_keeps_estimates_and_backlog_and_takes_the_files_edit(hub):
    with schedules(hub) as flow, hub.client() as client:
        client.set({"hub.compute_cps": 6e9, "hub.bandwidth_hz": 1e6})
        flow().report(Channel(["gas"], [0.0]))
        flow().report(Progress(["gas"], received_bits=[5e6]))
        wait_until(lambda: client.status()["stored_bits"])
        hub.stop()
        hub.edit('"500 kHz"', '"2 MHz"')
        hub.start()
        gas = client.status()["users"][3]
        assert (gas["waiting_bits"], gas["spectral_efficiency"]) == (15e6, pytest.approx(1))
        schedule = flow().schedule
        assert (schedule.epoch, schedule.hub_compute_cps, schedule.hub_bandwidth_hz) == (
            2,
            6e9,
            2e6,
        )


def test_a_full_disk_under_state_and_log_stops_only_changes(hub):
    with schedules(hub) as flow, hub.client() as client:
        resource.prlimit(hub.process.pid, resource.RLIMIT_FSIZE, (10, resource.RLIM_INFINITY))
        with pytest.raises(Refusal, match="cannot save to its disk: File too large"):
            client.set({"hub.compute_cps": 6e9})
        assert flow().schedule.hub_compute_cps == 5e9 and alert_kinds(client) == ["disk"]
        resource.prlimit(hub.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        assert client.set({"hub.compute_cps": 6e9})["revision"] == 2


def test_a_stalled_disk_stops_neither_schedules_nor_a_clean_stop(hub):
    os.mkfifo(hub.state / "settings.new")  # opening a pipe waits for its other end
    hub.file.unlink()
    os.mkfifo(hub.file)
    hub.process.send_signal(signal.SIGHUP)
    with schedules(hub) as flow, hub.client() as client, hub.client(timeout_s=1.5) as hasty:
        with pytest.raises(OutcomeUnknown) as unknown:
            hasty.set({"hub.compute_cps": 6e9})
        assert client.outcome(unknown.value.command_id)["outcome"] == "saving"
        assert flow().schedule.hub_compute_cps == 5e9
    hub.stop()


def test_a_viewer_that_never_reads_holds_nobody_up(hub):
    with schedules(hub) as flow, hub.socket("guest") as slow, hub.client("guest") as viewer:
        for _ in range(300):
            slow.send(wire.pack({"type": "status"}))
        sequence = flow().schedule.sequence
        assert viewer.status()["sequence"] >= sequence


@pytest.mark.parametrize("count", [501, pytest.param(10_000, marks=pytest.mark.slow)])
def test_the_status_of_many_users_comes_in_pages(tmp_path, count):
    with Hub(tmp_path, count - 4) as hub, hub.client(timeout_s=60, patience_s=60) as client:
        users = client.status()["users"]
        assert len({user["id"] for user in users}) == len(users) == count
        assert len(client.get()["user"]) == count
        assert client.push(hub.file, dry_run=True)["changes"] == ""


def test_two_hubs_run_side_by_side_but_not_on_one_state_folder(hub, tmp_path_factory):
    with Hub(tmp_path_factory.mktemp("second")) as second, Client.from_file(second.station) as c:
        assert c.status()["revision"] == 1
    second.edit('state_dir = "state"', "")
    done = eih("run", "-c", second.file, env=os.environ | {"STATE_DIRECTORY": str(hub.state)})
    assert done.returncode == 1 and "another agent already holds" in done.stderr


def test_watch_in_a_terminal_shows_when_the_hub_falls_silent(hub):
    ours, theirs = pty.openpty()
    terminal = {"stdin": theirs, "stdout": theirs, "stderr": subprocess.PIPE}
    seen = bytearray()

    def shows(text):
        if select.select([ours], [], [], 0.1)[0]:
            seen.extend(os.read(ours, 1 << 16))
        return text in seen

    with running("watch", "-c", hub.station, env={"TERM": "xterm"}, **terminal) as watch:
        wait_until(lambda: shows(b"cam-1"))
        hub.kill()
        wait_until(lambda: shows(b"OLD DATA"))
        os.write(ours, b"q")
        wait_until(lambda: shows(b"\x1b[?1049l"))  # back from the alternate screen
        assert (watch.wait(20), watch.stderr.read()) == (0, "")
    os.close(ours)
    os.close(theirs)


def test_the_manuals_examples_run(hub, monkeypatch, capsys):
    manual = (Path(__file__).parents[2] / "docs/operating/ground.md").read_text()
    commands = re.findall(r"^eih (ctl .*)$", manual.replace("hub/", ""), re.MULTILINE)
    monkeypatch.chdir(hub.folder)
    assert len(commands) > 8
    for command in commands:
        assert main(shlex.split(command, comments=True)) == 0, command
    [program] = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    exec(program.replace("hub/", ""))
    with hub.client() as client:
        assert client.revisions()[-1]["action"] == "confirm"
