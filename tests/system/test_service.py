"""The daemon's side of being a service, with the test in systemd's place."""

import os
import socket
from contextlib import contextmanager

import pytest

from tests.agent import BareUnit, daemon
from tests.hubs import IDS, worked
from tests.support import eih, running, wait_until


@contextmanager
def manager(address):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line:
        line.bind(address.replace("@", "\0"))
        line.settimeout(20)
        yield lambda: line.recv(4096).decode().split("\n")


@pytest.mark.parametrize("address", ["abstract", "path"])
def test_it_says_ready_feeds_the_watchdog_between_ticks_and_says_stopping(address, tmp_path):
    address = f"@eih-test-{os.getpid()}" if address == "abstract" else str(tmp_path / "n")
    scenario = worked(control={"tick_s": 3600, "lease_s": 7200})
    env = os.environ | {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "100000"}
    with manager(address) as hear, daemon(scenario, env=env) as agent:
        status = "STATUS=users: 4; units well: 0 of 0; 74 s to go, limited by compute+backhaul"
        assert hear() == ["READY=1", "WATCHDOG=1", status]
        for _ in range(20):
            assert hear() == ["WATCHDOG=1", status]
        agent.process.terminate()
        while hear() != ["STOPPING=1"]:
            pass
        assert agent.process.wait(20) == 0


def test_a_manager_that_does_not_listen_holds_up_no_schedule():
    address = f"@eih-deaf-{os.getpid()}"
    env = os.environ | {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "1000"}
    scenario = worked(control={"tick_s": 0.05})
    with manager(address), daemon(scenario, env=env) as agent, BareUnit(agent.endpoint) as unit:
        schedule = unit.join()
        while schedule.sequence < 20:
            schedule = unit.next_schedule(schedule)
        assert agent.process.poll() is None


def test_a_restart_that_finds_its_file_spoilt_flies_on_the_last_good_one(tmp_path):
    env = os.environ | {"STATE_DIRECTORY": str(tmp_path)}
    with daemon(worked(), env=env) as agent:
        wait_until((tmp_path / "file").exists)
        agent.process.kill()
        agent.process.wait(20)
        agent.settings.write_text("[hub")
        assert eih("run", "-c", agent.settings).returncode == 2
        with (
            agent.log.open("w") as log,
            running("run", "-c", agent.settings, env=env, stderr=log),
            BareUnit(agent.endpoint) as unit,
        ):
            assert unit.join().users == IDS
            assert (
                "not valid TOML" in wait_until(lambda: agent.logged("reload_refused"))[0]["reason"]
            )
