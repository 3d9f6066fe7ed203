import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from eih_agent import Capacity, Demand, orchestrate
from eih_agent.planning.sizing import (
    RESOURCES,
    least,
    limit,
)
from eih_agent.study.payload import size_payload
from tests.planning import reference_limits as reference
from tests.planning.reference import WORKED_HUB as HUB
from tests.planning.reference import WORKED_USERS as USERS
from tests.planning.reference_limits import LIMITS, random_case

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PREFER = "fewest_cycles"


def test_worked_values():
    limit_s, limit_cps = limit(HUB, USERS, PREFER)
    assert (limit_s, limit_cps) == approx((37.388592, 1.358703e10))
    assert least("compute_cps", HUB, USERS, limit_s) == approx(1.246094e10)
    assert least("compute_cps", HUB, USERS, limit_s * 0.99999) == math.inf
    assert least("compute_cps", HUB, USERS, 60) == approx(6.76e9)
    assert least("compute_cps", HUB, USERS, 400) == 0
    assert least("bandwidth_hz", HUB, USERS, 80) == approx(37.388592 * 5e5 / 80)
    assert least("bandwidth_hz", HUB, USERS, 60) == math.inf
    # 300 Gcycles pay for cam-1, gas and 164/180 of cam-2.
    assert least("backhaul_bps", HUB, USERS, 60) == approx((105.6e6 - 58.8e6 * 164 / 180) / 60)


@pytest.mark.parametrize(
    "limits", [(), *zip(LIMITS), LIMITS, ("priority",), (*LIMITS, "priority")], ids="+".join
)
def test_each_least_amount_meets_the_deadline_and_less_does_not(limits):
    random, finite = np.random.default_rng(len("".join(limits))), set()
    for _ in range(8):
        hub, demand = random_case(random, limits)
        deadline_s = orchestrate(hub, demand).latency_s * random.choice([0.9, 1.1])
        for resource in RESOURCES:

            def latency_s(amount, hub=hub, demand=demand, resource=resource):
                return orchestrate(replace(hub, **{resource: amount}), demand).latency_s

            amount = least(resource, hub, demand, deadline_s, PREFER)
            if amount == math.inf:
                assert latency_s(1e20) > deadline_s
                continue
            assert latency_s(amount) <= deadline_s * (1 + 1e-8)
            assert not amount or latency_s(amount * (1 - 1e-4)) > deadline_s
            finite.add(resource)
    assert finite == set(RESOURCES)


def test_scipy_finds_the_deadline_on_a_hub_of_the_least_size():
    hub, demand = random_case(np.random.default_rng(2), ("noise", "caps"))
    hub = replace(hub, backhaul_bps=hub.backhaul_bps / 10)  # so that some computing is needed
    deadline_s = 1.05 * orchestrate(hub, demand).latency_s
    for resource in RESOURCES:
        small = replace(hub, **{resource: least(resource, hub, demand, deadline_s, PREFER)})
        assert reference.together(small, demand, PREFER).latency_s == approx(deadline_s)


def test_with_tiers_the_limit_is_exactly_the_earliest_feasible_deadline():
    random = np.random.default_rng(0)
    for _ in range(4):
        hub, demand = random_case(random, (*LIMITS, "priority"))
        limit_s, limit_cps = limit(hub, demand, PREFER)
        assert limit_s <= orchestrate(hub, demand).latency_s
        assert orchestrate(replace(hub, compute_cps=limit_cps), demand).latency_s <= limit_s + 1e-5
        assert least("compute_cps", hub, demand, limit_s * 0.9999) == math.inf


@pytest.mark.parametrize(("deadline_s", "count"), [(420, 3), (262, 6), (261, 7)])
def test_bandwidth_comes_in_whole_subchannels(deadline_s, count):
    assert (
        least("bandwidth_hz", replace(HUB, subchannel_hz=15e3), USERS, deadline_s) == count * 15e3
    )


@pytest.mark.parametrize("resource", RESOURCES)
def test_deadlines_that_have_passed_or_never_come(resource):
    idle = Demand([0], [0], [1], [1])
    assert least(resource, Capacity(0, 0, 0), idle, -1, PREFER) == 0
    assert [least(resource, HUB, USERS, s, PREFER) for s in (0, -1, math.nan)] == [math.inf] * 3
    assert least(resource, HUB, USERS, math.inf, PREFER) < 1e-30


@pytest.mark.parametrize(
    ("deadline_s", "changes", "causes"),
    [
        (40, {}, []),
        (30, {}, ["bandwidth_hz"]),
        (20, {}, ["bandwidth_hz", "backhaul_bps"]),
        (40, {"output_ratio": [0.5] * 4}, ["backhaul_bps"]),
        (40, {"spectral_efficiency": [11, 11, 11, 0]}, ["user_links"]),
        (40, {"max_bandwidth_hz": [1e5] * 4}, ["user_links"]),
        (40, {"max_compute_cps": [1e9] * 4}, ["max_compute_cps"]),
        (40, {"output_ratio": [0.01, 0.01, 0.01, 0.5], "priority": [1, 1, 1, 0]}, ["priority"]),
    ],
)
def test_an_impossible_deadline_names_its_cause(deadline_s, changes, causes):
    payload = size_payload(HUB, replace(USERS, **changes), deadline_s, PREFER)
    assert (payload.feasible, payload.ruled_out_by(deadline_s)) == (not causes, causes)
