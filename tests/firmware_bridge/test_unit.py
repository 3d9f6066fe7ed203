"""`Unit` against a real ROUTER. Its clock stands still until a test moves it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import zmq
from structlog.testing import capture_logs

from firmware_bridge.protocol import (
    Ack,
    Backhaul,
    Channel,
    Hello,
    ProtocolError,
    Rejection,
    encode,
    fallback,
)
from firmware_bridge.unit import Unit
from tests.firmware_bridge.messages import SCHEDULE
from tests.firmware_bridge.router import Router
from tests.support import wait_until

ROOT = Path(__file__).parents[2]


class Radio(Unit):
    time_s = 0.0
    fault = None

    def __init__(self, endpoint):
        self.applied = []
        super().__init__("sdr", ["radio"], self.apply, endpoint=endpoint)

    def now(self):
        return self.time_s

    def apply(self, schedule):
        if self.fault:
            raise self.fault
        self.applied.append(schedule)

    def poll_at(self, time_s):
        self.time_s = time_s
        self.poll()


@pytest.fixture
def endpoint(tmp_path_factory):
    return f"ipc://{tmp_path_factory.mktemp('u')}/s"


@pytest.fixture
def context():
    context = zmq.Context()
    yield context
    context.destroy(0)


@pytest.fixture
def agent(context, endpoint):
    return Router(context, endpoint)


@pytest.fixture
def unit(agent, endpoint):
    """A unit that has joined, and applied SCHEDULE at time 0."""
    with Radio(endpoint) as unit:
        assert agent.next(Hello, unit).body == Hello(["radio"], 0, 0)
        agent.send()
        assert agent.next(Ack, unit).body == Ack(3, 300)
        unit.report(Backhaul(0, False))  # flushes out the second hello that joining may cause
        agent.next(Backhaul)
        yield unit


def test_a_newer_schedule_is_applied_and_acked_and_starts_its_lease(agent, unit):
    unit.time_s = 4
    agent.send(epoch=4, sequence=1)
    assert agent.next(Ack, unit).body == Ack(4, 1)
    unit.poll_at(8.9)
    assert [schedule.version for schedule in unit.applied] == [(3, 300), (4, 1)]
    assert not unit.fallen_back


def test_hello_repeats_each_second_with_the_version_applied(agent, unit):
    for time_s in (0.9, 1, 1.9, 2):
        unit.poll_at(time_s)
    hellos = [agent.next(Hello), agent.next(Hello)]
    assert [(m.time_s, m.body) for m in hellos] == [(t, Hello(["radio"], 3, 300)) for t in (1, 2)]


def test_of_several_waiting_schedules_only_the_newest_is_applied(unit):
    # Only inproc can promise that all have arrived, and it needs the unit's own context.
    local = Router(unit._context, "inproc://agent")
    unit._socket.connect("inproc://agent")
    wait_until(lambda: unit.report(Backhaul(1, True)) and local.socket.poll(0))
    local.next(Backhaul)
    for sequence in (301, 303, 302):
        local.send(sequence=sequence)
    unit.poll(20)
    assert [schedule.sequence for schedule in unit.applied] == [300, 303]


def test_a_failure_to_apply_is_acked_with_its_error_and_keeps_the_old_lease(agent, unit):
    unit.time_s, unit.fault = 4, OSError("\udcff" + "x" * 400)
    agent.send(sequence=301)
    assert agent.next(Ack, unit).body == Ack(3, 301, "?" + "x" * 299)
    assert unit.schedule == SCHEDULE
    unit.fault = None
    unit.poll_at(5)
    assert unit.fallen_back


def test_the_same_schedule_is_acked_again_but_renews_nothing(agent, unit):
    unit.time_s = 4
    agent.send()
    assert agent.next(Ack, unit).body == Ack(3, 300)
    assert unit.applied == [SCHEDULE]
    unit.poll_at(5)
    assert unit.fallen_back


def test_an_older_schedule_gets_a_hello_at_once(agent, unit):
    agent.send(epoch=2, sequence=999)
    assert agent.next(Hello | Ack, unit).body == Hello(["radio"], 3, 300)
    assert unit.applied == [SCHEDULE]


def test_the_fallback_is_applied_once_and_ends_with_the_next_schedule(agent, unit):
    unit.poll_at(4.9)
    assert not unit.fallen_back
    unit.poll_at(5)
    unit.poll_at(50)
    assert unit.fallen_back and unit.applied == [SCHEDULE, fallback(SCHEDULE)]
    agent.send(sequence=301)
    agent.next(Ack, unit)
    assert not unit.fallen_back and unit.schedule.bandwidth_hz == SCHEDULE.bandwidth_hz


def test_a_fallback_that_fails_is_tried_again_each_second(unit):
    unit.fault = OSError("busy")
    unit.poll_at(5)
    unit.fault = None
    unit.poll_at(5.9)
    assert unit.applied == [SCHEDULE]
    unit.poll_at(6)
    assert unit.applied == [SCHEDULE, fallback(SCHEDULE)]


def test_bad_messages_and_rejections_are_logged_once_and_change_nothing(agent, unit):
    with capture_logs() as logs:
        for frame in [b"\xc1", encode(Rejection("no"))] * 3:
            agent.send_frame(frame)
        agent.send()
        agent.next(Ack, unit)
    assert [line["event"] for line in logs] == ["bad_message", "rejected_by_agent"]
    assert unit.applied == [SCHEDULE]


def test_a_unit_may_start_before_the_agent_and_queues_nothing_stale(context, endpoint):
    with Radio(endpoint) as unit:
        unit.poll()
        assert not unit.report(Backhaul(1, True))
        agent = Router(context, endpoint)
        assert agent.next(object, unit).body == Hello(["radio"], 0, 0)


def test_a_restarted_agent_hears_at_once_what_was_last_applied(context, endpoint, agent, unit):
    context.destroy(0)
    with zmq.Context() as second:
        agent = Router(second, endpoint)
        with agent.socket:
            assert agent.next(Hello, unit).body == Hello(["radio"], 3, 300)


def test_the_last_report_goes_out_on_close(agent, unit):
    assert unit.report(Backhaul(1, True))
    unit.close()
    assert agent.next(Backhaul).body == Backhaul(1, True)


@pytest.mark.timeout(20)
def test_close_returns_although_the_agent_has_stopped_reading(context, endpoint):
    context.rcvhwm = 1
    agent = Router(context, endpoint)
    with Radio(endpoint) as unit:
        agent.next(Hello, unit)
        batch = Channel(["cam"] * 1000, [1.0] * 1000)
        assert not all(unit.report(batch) for _ in range(2000))


def test_an_ack_that_found_the_queue_full_goes_before_the_next_report(agent, unit, monkeypatch):
    with monkeypatch.context() as full:
        full.setattr(unit, "_send", lambda body: False)
        agent.send(sequence=301)
        wait_until(lambda: unit.poll() or len(unit.applied) == 2)
    assert unit.report(Backhaul(1, True))
    assert [agent.next(object).body for _ in range(2)] == [Ack(3, 301), Backhaul(1, True)]


def test_poll_returns_for_a_watched_descriptor(unit):
    readable, writable = os.pipe()
    with os.fdopen(readable, "rb", 0) as source, os.fdopen(writable, "wb", 0) as sink:
        unit.watch(readable)
        sink.write(b"x")
        unit._next_hello_s = unit._lease_end_s = 3600  # so that nothing else can end the wait
        unit.poll(3600)
        assert source.read(1) == b"x"


@pytest.mark.parametrize(("name", "roles"), [("", []), ("a\n", []), ("a", ["pilot"])])
def test_a_bad_name_or_role_fails_at_the_start(endpoint, name, roles):
    with pytest.raises(ProtocolError, match=r"hello: (unit|roles) must be"):
        Unit(name, roles, endpoint=endpoint)


def test_the_unit_in_the_manual_works(agent, endpoint):
    page = (ROOT / "docs/integrating/writing-a-unit.md").read_text()
    script = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    assert len([line for line in script.splitlines() if line]) <= 22
    options = {"env": os.environ | {"EIH_ENDPOINT": endpoint}, "cwd": ROOT, "text": True}
    command = [sys.executable, "-uc", script]
    with subprocess.Popen(command, stdout=subprocess.PIPE, **options) as process:
        try:
            assert agent.next(Hello).body.roles == ["radio"]
            agent.send(lease_s=60)
            assert agent.next(Ack).body == Ack(3, 300)
            assert agent.next(Channel).body.users == SCHEDULE.users
        finally:
            process.kill()
        assert "cam: 500 Hz" in process.stdout.read()
