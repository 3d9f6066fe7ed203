"""The daemon as a real process, with units on real sockets."""

import os
import pty
import signal
from pathlib import Path

import pytest

from firmware_bridge.protocol import Channel, Progress, Rejection
from firmware_bridge.unit import Unit
from tests.agent import BareUnit, daemon, save
from tests.hubs import IDS, worked
from tests.support import eih, running, wait_until

QUICK = {"policy": "replan", "tick_s": 0.05, "lease_s": 30}
# So long that any further schedule must have been caused by the test.
NO_TICKS = {"policy": "replan", "tick_s": 3600, "lease_s": 7200}


def test_a_channel_report_moves_the_bandwidth_at_once():
    with daemon(worked(control=NO_TICKS)) as agent, BareUnit(agent.endpoint) as unit:
        first = unit.join()
        assert first.users == IDS
        assert first.bandwidth_hz == pytest.approx([98581.29, 77456.73, 53156.58, 24205.23])
        unit.send(Channel(["gas"], [0.0]))  # 1 bit/s/Hz, where the settings said 11.2
        needs = [80 / 11, 60 / 10.5, 40 / 10.2, 20 / 1]
        assert unit.next_schedule(first).bandwidth_hz[3] == pytest.approx(5e5 * 20 / sum(needs))


def test_a_slow_unit_holds_nobody_up_and_then_gets_the_newest():
    with (
        daemon(worked(control=QUICK)) as agent,
        BareUnit(agent.endpoint, "slow") as slow,
        BareUnit(agent.endpoint, "quick") as quick,
    ):
        stale, newest = slow.join(), quick.join()
        for _ in range(10):
            newest = quick.next_schedule(newest)
        assert not slow.socket.poll(0)
        assert slow.next_schedule(stale).sequence >= newest.sequence


def test_a_thick_feed_is_read_to_its_end_between_ticks():
    with daemon(worked(control=NO_TICKS)) as agent, BareUnit(agent.endpoint) as unit:
        schedule = unit.join()
        for _ in range(333):
            unit.send(Progress(["gas"], received_bits=[0]))
        unit.send(Progress(["gas"], waiting_bits=[0]))
        assert unit.next_schedule(schedule).bandwidth_hz[3] == 0


def test_bad_messages_are_dropped_answered_and_logged_at_a_bounded_rate():
    with daemon(worked(control=QUICK)) as agent, BareUnit(agent.endpoint) as unit:
        first = unit.join()
        unit.send(Progress(["gas"], received_bits=[-1]))
        rejection = unit.receive()
        assert isinstance(rejection, Rejection)
        assert "received_bits" in rejection.reason
        for junk in [b"", b"\xc1", b"\x91" * 5000, b"\x80"] * 100:
            unit.socket.send(junk)
        unit.socket.send_multipart([b"two", b"frames"])
        assert unit.next_schedule(first).bandwidth_hz == first.bandwidth_hz
        assert 1 <= len(wait_until(lambda: agent.logged("bad_message"))) <= 5


def test_a_restarted_agent_with_no_saved_state_is_obeyed_again():
    with (
        daemon(worked(control=QUICK)) as agent,
        Unit("r", ["radio"], endpoint=agent.endpoint) as unit,
    ):
        wait_until(lambda: unit.poll(0.05) or (unit.schedule and unit.schedule.sequence > 3))
        agent.process.kill()
        agent.process.wait()
        save(worked({"bandwidth_hz": 1e5}, control=NO_TICKS), agent.settings)
        with running("run", "-c", agent.settings, "--endpoint", agent.endpoint):
            wait_until(lambda: unit.poll(0.05) or unit.schedule.hub_bandwidth_hz == 1e5)
        assert unit.schedule.version == (2, 1)


def test_a_second_agent_is_refused_and_the_first_goes_on():
    with daemon(worked(control=QUICK)) as agent:
        second = eih("run", "-c", agent.settings)
        assert second.returncode == 1
        assert f"another agent already holds {agent.endpoint}" in second.stderr
        with BareUnit(agent.endpoint) as unit:
            assert unit.join().users == IDS


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_it_cleanly_between_ticks_and_with_unread_schedules(number):
    with daemon(worked(control=NO_TICKS)) as agent, BareUnit(agent.endpoint) as unit:
        unit.join()
        agent.process.send_signal(number)
        assert agent.process.wait(20) == 0
        assert agent.logged("stopped")


def test_it_starts_no_blas_threads_whatever_the_environment_asks():
    def threads(count):
        with daemon(worked(), env=os.environ | {"OPENBLAS_NUM_THREADS": count}) as agent:
            return len(list(Path(f"/proc/{agent.process.pid}/task").iterdir()))

    assert threads("8") == threads("1")


def test_on_a_terminal_it_logs_for_a_person(tmp_path):
    save(worked(), tmp_path / "hub.toml")
    ours, theirs = pty.openpty()
    flags = "-c", tmp_path / "hub.toml", "--endpoint", "tcp://127.0.0.1:*"
    with os.fdopen(ours) as terminal, running("run", *flags, stderr=theirs):
        os.close(theirs)
        line = next(line for line in terminal if "ready" in line)
    assert not line.startswith("{")


def test_tcp_beyond_loopback_is_refused_without_keys(tmp_path):
    save(worked(), tmp_path / "hub.toml")
    result = eih("run", "-c", tmp_path / "hub.toml", "--endpoint", "tcp://0.0.0.0:*")
    assert result.returncode == 1
    assert "CURVE" in result.stderr
