"""What each fault does to the frames on a real line."""

from unittest.mock import Mock

import pytest
import zmq

from eih_agent.hil.tap import Tap
from eih_agent.settings.hil import Fault
from firmware_bridge.protocol import encode
from tests.firmware_bridge.messages import MESSAGES, SCHEDULE

UP, DOWN = encode(MESSAGES["hello"]), encode(SCHEDULE)


class Wires:
    """A radio unit, the tap and an agent. On inproc, a frame has arrived once it is sent."""

    def __init__(self, context, *faults):
        self.now = 0
        self.agent, self.router = context.socket(zmq.ROUTER), context.socket(zmq.ROUTER)
        self.unit, self.upstream = context.socket(zmq.DEALER), context.socket(zmq.DEALER)
        for name, server, client in ("a", self.agent, self.upstream), ("d", self.router, self.unit):
            server.bind(f"inproc://{name}")
            client.connect(f"inproc://{name}")
        self.upstream_readable = None
        self.tap = Tap(Mock(), self.dial, lambda: self.now, faults, seed=1)
        self.unit.send(UP)
        self.tap.take_from_unit(self.router, real=True)
        self.address, _ = self.agent.recv_multipart()

    def dial(self, on_readable):
        self.upstream_readable = on_readable
        return self.upstream

    def exchange(self, now):
        self.now = now
        self.unit.send(UP)
        self.tap.take_from_unit(self.router, real=True)
        self.agent.send_multipart([self.address, DOWN])
        self.upstream_readable()
        return self.arrived()

    def arrived(self):
        self.tap.release_delayed()
        return [
            [socket.recv_multipart()[-1] for _ in iter(lambda s=socket: s.poll(0), 0)]
            for socket in (self.agent, self.unit)
        ]


@pytest.fixture
def wire():
    def opened(*faults):
        wires = Wires(context, *faults)
        wires.tap.open()
        return wires

    context = zmq.Context()
    opened.context = context
    yield opened
    context.destroy(0)


def test_schedules_wait_for_the_start_and_then_only_the_newest_goes(wire):
    wires = Wires(wire.context)
    assert wires.exchange(0) == wires.exchange(0) == [[UP], []]
    wires.tap.open()
    assert wires.arrived() == [[], [DOWN]]


@pytest.mark.parametrize(
    ("kind", "target", "copies"),
    [("cut", "radio", 0), ("cut", "agent", 0), ("cut", "compute", 1), ("repeat", "radio", 2)],
)
def test_a_fault_holds_both_ways_on_its_target_and_for_its_time(wire, kind, target, copies):
    wires = wire(Fault(kind, target, 1, 2))
    assert wires.exchange(0.9) == [[UP], [DOWN]]
    assert wires.exchange(1) == [[UP] * copies, [DOWN] * copies]
    assert wires.exchange(3) == [[UP], [DOWN]]


def test_drops_follow_their_probability(wire):
    wires = wire(Fault("drop", "radio", 0, 1, probability=0.25))
    assert 270 < sum(len(frames) for _ in range(200) for frames in wires.exchange(0)) < 330


def test_a_delayed_frame_comes_late_even_after_the_fault(wire):
    wires = wire(Fault("delay", "radio", 0, 1, delay_s=2))
    assert wires.exchange(0.5) == [[], []]
    assert wires.exchange(2.4) == [[UP], [DOWN]]
    wires.now = 2.5
    assert wires.arrived() == [[UP], [DOWN]]


def test_a_malformed_frame_goes_before_each_sound_one(wire):
    (bad_up, up), (bad_down, down) = wire(Fault("malformed", "radio", 0, 1)).exchange(0)
    assert (up, down) == (UP, DOWN)
    assert len(bad_up) < len(UP) and len(bad_down) < len(DOWN)
