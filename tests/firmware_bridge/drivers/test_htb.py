"""Schedules to HTB classes and commands, and counters to reports, without a kernel."""

import math
import re
from ipaddress import ip_network

from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_bridge.drivers import htb, tc
from firmware_bridge.drivers.airtime import claims
from firmware_bridge.drivers.htb import CONTROL, DATA, LINK, OTHER, Match, Rates, Tree
from tests.firmware_bridge.drivers.rig import schedule

A, B, C = 0x10, 0x11, 0x12
MINORS = {"a": A, "b": B, "c": C}


def tree():
    return Tree("sat", [Match("a", port=1), Match("b", port=2), Match("c", port=3)], [22], 9000)


def backhaul(*floors, **fields):
    made = schedule("abc", backhaul_bps=floors, **fields)
    return htb.backhaul_classes(made, MINORS, made.hub_backhaul_bps + made.reserve_bps)


def classes(batch, verb):
    return [
        int(m, 16)
        for m in re.findall(rf"class {verb} .*?classid e14:(\w+)", "\n".join(batch.commands))
    ]


def test_floors_ceilings_and_the_reserve():
    made = schedule(
        ["b", "a", "stranger"], backhaul_bps=[1e5, 2e5, 3e5], lend_backhaul=[2, 1], reserve_bps=5e4
    )
    assert htb.backhaul_classes(made, MINORS, 1.05e6) == {
        LINK: Rates(1_050_000, 1_050_000),
        DATA: Rates(8, 1_000_000),
        CONTROL: Rates(50_000, 1_050_000, 0),
        OTHER: Rates(310_000, 1_000_000, 7),
        A: Rates(200_000, 1_000_000, 1),
        B: Rates(100_000, 100_000, 6),
        C: Rates(8, 8, 6),
    }


def test_borrowers_past_the_fifth_share_a_priority():
    minors = {user: 0x10 + n for n, user in enumerate("abcdefgh")}
    made = htb.backhaul_classes(schedule(minors, lend_backhaul=range(7, -1, -1)), minors, 1e6)
    assert [made[minor].priority for minor in minors.values()] == [6, 6, 6, 5, 4, 3, 2, 1]


def test_an_access_ceiling_is_the_users_cap_at_its_own_efficiency():
    fields = {
        "bandwidth_hz": [1e5, 1e5, 0],
        "access_bps": [3e5, 1e5, 0],
        "lend_bandwidth": [0, 1, 2],
    }
    made = claims(schedule("abc", max_bandwidth_hz=[2e5, 1e24, 1e5], **fields), MINORS, OTHER)
    assert [made[minor].most_bps for minor in (A, B, C)] == [6e5, math.inf, 2e5]


@settings(max_examples=50)
@given(
    st.lists(st.floats(0.01, 1), min_size=3, max_size=3), st.floats(24e4, 1e10), st.floats(0, 1e5)
)
def test_floors_fit_in_the_link_and_give_up_at_most_two_percent(weights, hub_bps, reserve_bps):
    floors = [hub_bps * weight / sum(weights) for weight in weights]
    made = backhaul(*floors, hub_backhaul_bps=hub_bps, reserve_bps=reserve_bps)
    assert (
        sum(made[minor].floor_bps for minor in (CONTROL, OTHER, A, B, C)) <= hub_bps + reserve_bps
    )
    assert made[A].floor_bps >= 0.98 * floors[0] - 1


def test_no_schedule_cuts_off_control_traffic():
    assert backhaul(0, 0, 0, hub_backhaul_bps=0)[CONTROL] == Rates(2400, 2400)


def test_a_change_shrinks_then_moves_the_link_then_grows_and_skips_the_rest():
    made = tree()
    made.change(backhaul(1e5, 5e5, 1e5), 0)
    batch = made.change(backhaul(9e5, 1e5, 1e5, hub_backhaul_bps=2e6), 9)
    assert classes(batch, "change") == [B, LINK, DATA, CONTROL, OTHER, A]


def test_a_class_that_may_be_in_debt_is_renewed_but_not_too_often():
    made = tree()
    made.change(backhaul(0, 1e5, 1e5), 0)
    assert not made.change(backhaul(1e5, 1e5, 1e5), 1).renewed
    assert classes(made.settle((), 2), "del") == [A]
    assert not made.settle((), 9).commands


def test_only_a_queued_class_whose_new_priority_has_settled_is_renewed():
    made = tree()
    made.change(backhaul(1e5, 1e5, 1e5, lend_backhaul=[0, 1, 2]), 0)
    made.change(backhaul(1e5, 1e5, 1e5, lend_backhaul=[1, 0, 2]), 5)
    assert not made.settle({A, C}, 5.1).commands
    assert classes(made.settle({A, B, C}, 6), "del") == [A]


def test_control_then_ports_then_the_narrowest_address_match_first():
    matches = [
        Match("a", ip_network("10.0.0.0/8")),
        Match("b", ip_network("10.0.0.7")),
        Match("c", port=3),
    ]
    commands = "\n".join(Tree("sat", matches, [22], 9000).change(backhaul(0, 0, 0), 0).commands)
    nodes = sorted(
        (int(n, 16), int(m, 16)) for n, m in re.findall(r"800::(\w+) .* e14:(\w+)", commands)
    )
    assert list(dict.fromkeys(minor for _, minor in nodes)) == [CONTROL, C, B, A]


def test_the_kernels_counters_become_payload_and_the_links_rate(monkeypatch):
    leaf = {"parent": "e14:10", "bytes": 0, "packets": 0, "qlen": 0}
    now = [1.0]
    monkeypatch.setattr(tc.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(tc.Tools, "ask", lambda *_: [leaf])
    monkeypatch.setattr(tc.Tools, "change", lambda *_: None)
    matches = [Match("a", port=1), Match("b", port=2)]
    driver = tc.TcDriver(tc.TcOptions("sat", None, matches, [], 9000, 66, ["backhaul"]))
    monkeypatch.setattr(tc.Link, "check", lambda _: None)
    monkeypatch.setattr(tc.Link, "_clear", lambda _: None)
    driver.apply(schedule("ab", lend_backhaul=[0]))
    for _ in range(2):
        now[0] += 1
        leaf["bytes"] += 50_000
        leaf["packets"] += 50
        progress, link = driver.tend()
    assert (link.rate_bps, link.saturated) == (400_000, False)
    assert progress.sent_bits == [2 * 400_000 * 934 // 1000, 0]
