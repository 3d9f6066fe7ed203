"""What sensors are granted, and what the hub believes that they hold."""

from contextlib import closing
from dataclasses import replace

import pytest

from firmware_bridge.relay.hub.allocation import Allocation
from firmware_bridge.relay.hub.intake import Intake
from firmware_bridge.relay.hub.store import Store
from firmware_bridge.relay.link import Call
from firmware_bridge.relay.wire import Status
from tests.firmware_bridge.messages import SCHEDULE

THREE = replace(
    SCHEDULE,
    users=["a", "b", "c"],
    bandwidth_hz=[300.0, 200.0, 100.0],
    access_bps=[3000.0, 2000.0, 1000.0],
    paused=[],
    lend_bandwidth=[1, 0],
    max_bandwidth_hz=None,
)


class Line:
    def __init__(self):
        self.incoming, self.sent = [], {}

    def calls(self):
        while self.incoming:
            yield self.incoming.pop(0)

    def send(self, peer, message):
        self.sent[peer] = message


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path)) as store:
        yield store


@pytest.mark.parametrize(
    ("pace", "caps_hz", "rates"),
    [
        (False, None, {"a": None, "b": None, "c": 1000}),
        (False, [400, 1e24, 1e24], {"a": 4000, "b": None}),
        (True, None, {"a": 3000, "b": 2000, "c": 1000}),
        (True, None, {"a": 3000, "b": 3000}),
        (True, None, {"a": 5000, "c": 1000}),
        (True, [1e24, 225, 1e24], {"a": 3750, "b": 2250}),
    ],
)
def test_access_rates(store, pace, caps_hz, rates):
    intake = Intake(line := Line(), store, pace)
    intake.allocation = Allocation.of(replace(THREE, max_bandwidth_hz=caps_hz))
    line.incoming = [Call(user, None, Status(user, 10)) for user in rates]
    assert list(intake.listen(0)) == list(rates)
    intake.grant(0)
    assert {user: grant.rate_bps for user, grant in line.sent.items()} == rates


def test_a_silent_sensor_keeps_its_data_until_its_user_calls_again(store):
    intake = Intake(line := Line(), store, pace=False)
    for now, peer, user, waiting in (0, 1, "a", 100), (0, 2, "b", 7), (1, 3, "a", 40):
        line.incoming = [Call(peer, None, Status(user, waiting))]
        list(intake.listen(now))
    assert intake.waiting_bytes() == {"a": 140, "b": 7}
    intake.forget_the_replaced(60)
    assert intake.waiting_bytes() == {"a": 40, "b": 7}
