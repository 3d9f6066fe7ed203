"""Noise, subchannels, caps and priority in `orchestrate`."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from eih_agent import Capacity, Demand, orchestrate
from eih_agent.planning.access import access_bps
from eih_agent.planning.allocation import user_latency_s
from eih_agent.planning.optimum import PREFERENCES
from eih_agent.planning.sizing import RESOURCES, least
from eih_agent.planning.tiers import MAX_TIERS
from tests.planning import reference_limits as reference
from tests.planning.reference import WORKED_HUB, WORKED_USERS
from tests.planning.reference_limits import LIMITS, column, random_case

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MIXES = [mix for size in range(4) for mix in itertools.combinations(LIMITS, size)]
NOISY_USERS = replace(
    WORKED_USERS,
    spectral_efficiency=[reference.rayleigh(10 ** (db / 10)) for db in (20, 10, 5, 0)],
    snr_bandwidth_hz=[1e5] * 4,
)


def assert_within_limits(hub, demand, plan):
    for key in RESOURCES:
        shares = getattr(plan, key)
        assert (shares >= 0).all()
        assert max(sum(shares), shares.sum(), math.fsum(shares)) <= getattr(hub, key)
    assert (plan.bandwidth_hz <= column(demand, "max_bandwidth_hz")).all()
    assert (plan.compute_cps <= column(demand, "max_compute_cps")).all()
    assert ((plan.eta >= 0) & (plan.eta <= 1)).all()
    assert (plan.access_bps >= 0).all()
    assert (plan.access_bps <= access_bps(demand, plan.bandwidth_hz) * (1 + 1e-5)).all()
    if demand.pinned_eta is not None:
        assert not (abs(plan.eta - demand.pinned_eta) > 0).any()
    if hub.subchannel_hz and not plan.takes_turns:
        counts = plan.bandwidth_hz / hub.subchannel_hz
        assert counts == approx(counts.round(), rel=1e-8)
    if plan.finish_s is None:
        assert max(user_latency_s(demand, plan), default=0) == approx(plan.latency_s, rel=1e-4)
    else:
        assert (plan.finish_s >= 0).all() and plan.finish_s.max() == plan.latency_s


def assert_same_shares(hub, plan, expected, users=slice(None)):
    for key in RESOURCES:
        close = approx(getattr(expected, key), abs=1e-4 * getattr(hub, key))
        assert getattr(plan, key)[users] == close, key
    assert plan.access_bps[users] == approx(expected.access_bps, rel=1e-4)
    assert plan.eta[users] == approx(expected.eta, abs=1e-4)


@pytest.mark.parametrize(
    ("hub", "demand", "latency_s", "bottleneck"),
    [
        (WORKED_HUB, NOISY_USERS, 196.1509, "access"),
        (Capacity(1e5, 5e5, 5e9, subchannel_hz=15e3), WORKED_USERS, 261.4379, "access"),
        (
            WORKED_HUB,
            replace(WORKED_USERS, max_compute_cps=[1.25e9] * 4),
            92.412033,
            "compute+backhaul",
        ),
    ],
    ids=LIMITS,
)
def test_worked_values(hub, demand, latency_s, bottleneck):
    plan = orchestrate(hub, demand)
    assert (plan.latency_s, plan.bottleneck) == (approx(latency_s, rel=3e-7), bottleneck)
    assert_within_limits(hub, demand, plan)


@pytest.mark.parametrize("limits", MIXES[1:], ids="+".join)
def test_limits_match_scipy(limits, cases=12):
    random, bottlenecks = np.random.default_rng(MIXES.index(limits)), set()
    for prefer in PREFERENCES * (cases // 2):
        hub, demand = random_case(random, limits)
        plan = orchestrate(hub, demand, prefer=prefer)
        expected = reference.together(hub, demand, prefer)
        assert plan.latency_s == approx(expected.latency_s, rel=1e-5)
        assert_same_shares(hub, plan, expected)
        assert_within_limits(hub, demand, plan)
        bottlenecks.add(plan.bottleneck)
    assert "access" in bottlenecks and len(bottlenecks) > 1


@pytest.mark.parametrize("limits", MIXES, ids=lambda mix: "+".join(mix) or "alone")
def test_tiers_match_scipy(limits, cases=4):
    random = np.random.default_rng(10 + MIXES.index(limits))
    for prefer in PREFERENCES * (cases // 2):
        hub, demand = random_case(random, (*limits, "priority"))
        plan = orchestrate(hub, demand, prefer=prefer)
        first_plans, ends = reference.tiers(hub, demand, prefer)
        for level, expected in first_plans.items():
            assert_same_shares(hub, plan, expected, demand.priority == level)
        assert plan.finish_s == approx([ends[level] for level in demand.priority], rel=1e-4)
        assert_within_limits(hub, demand, plan)


@pytest.mark.slow
@pytest.mark.parametrize("limits", MIXES, ids=lambda mix: "+".join(mix) or "alone")
def test_many_more_cases_match_scipy(limits):
    test_limits_match_scipy(limits, cases=200)
    test_tiers_match_scipy(limits, cases=60)


def test_users_who_outnumber_the_subchannels_get_mean_bandwidths():
    plan = orchestrate(Capacity(5e4, 5e5, 5e9, subchannel_hz=15e3), WORKED_USERS)
    assert plan.takes_turns and plan.bandwidth_hz.sum() == approx(45e3)
    assert plan.latency_s == approx((80 / 11 + 60 / 10.5 + 40 / 10.2 + 20 / 11.2) * 1e6 / 45e3)


def test_equal_users_get_equal_whole_subchannels():
    hub = Capacity(1100, 1e9, 0, subchannel_hz=100)
    plan = orchestrate(hub, Demand([600] * 3, [1] * 3, [1] * 3, [1] * 3))
    assert (plan.latency_s, list(plan.bandwidth_hz)) == (2, [300] * 3)


def test_no_band_is_wide_enough_to_pass_the_noise_limit():
    plan = orchestrate(Capacity(1e20, 1e20, 0), NOISY_USERS)
    assert plan.latency_s == approx(20e6 / (1e5 / math.log(2)), rel=1e-5)


def test_an_alarm_does_not_wait_for_the_imagery():
    demand = Demand([80e6, 8e3], [11, 5], [1200, 1200], [0.05, 1], priority=[0, 1])
    plan = orchestrate(WORKED_HUB, demand)
    assert plan.backhaul_bps == approx([0, 5e5])
    # The imagery meanwhile uploads and computes, so it loses only the alarm's satellite time.
    assert plan.bandwidth_hz == approx([4e5, 1e5]) and plan.compute_cps == approx([5e9, 0])
    assert plan.finish_s == approx([80.008e6 / (5e5 + 5e9 / 1200 * 0.95), 0.016], rel=1e-4)
    alone = orchestrate(WORKED_HUB, reference.select(demand, [0]))
    assert (plan.eta[0], plan.bottleneck) == (alone.eta[0], alone.bottleneck)


@pytest.mark.parametrize(("storage_bits", "latency_s"), [(math.inf, 11), (30, 17), (0, 20)])
def test_a_lower_tier_uploads_ahead_as_far_as_the_storage_allows(storage_bits, latency_s):
    # The first needs the satellite for 10 s and a tenth of the band; the second, the band for 10 s.
    demand = Demand([1e4, 100], [1000, 1], [1, 1], [1, 1], priority=[1, 0])
    plan = orchestrate(Capacity(10, 1000, 0, storage_bits), demand)
    assert plan.finish_s == approx([10, latency_s])


def test_a_lower_tier_may_end_first_on_what_a_cap_leaves():
    demand = Demand([100, 9], [1, 1], [1, 1], [1, 1], priority=[1, 0], max_bandwidth_hz=[1, 99])
    assert orchestrate(Capacity(10, 100, 0), demand).finish_s == approx([100, 1])


def test_a_tier_with_no_work_changes_nothing():
    idle = replace(WORKED_USERS, data_bits=[80e6, 60e6, 40e6, 0])
    plan = orchestrate(WORKED_HUB, replace(idle, priority=[0, 0, 0, 9]))
    assert plan.finish_s is None and plan.latency_s == orchestrate(WORKED_HUB, idle).latency_s


def test_the_lowest_of_very_many_tiers_are_planned_as_one():
    ones = np.ones(10_000)
    plan = orchestrate(Capacity(1, 9, 0), Demand(*[ones] * 4, priority=-np.arange(10_000)))
    assert plan.finish_s[:MAX_TIERS] == approx([*range(1, MAX_TIERS), 10_000])
    assert (plan.finish_s[MAX_TIERS:] == plan.latency_s).all()


def test_with_the_satellite_down_a_lower_tier_goes_on_collecting():
    demand = Demand([0, 50], [1, 1], [2, 2], [0.5, 0.5], stored_output_bits=[9, 0], priority=[1, 0])
    plan = orchestrate(Capacity(10, 0, 4), demand)
    assert (plan.latency_s, plan.bottleneck) == (math.inf, "backhaul")
    assert [plan.bandwidth_hz[1], plan.compute_cps[1], plan.eta[1]] == approx([10, 4, 1])


AMOUNT = st.just(0.0) | st.floats(1e-3, 1e12)
CAP = st.just(math.inf) | AMOUNT
RATIO = st.sampled_from([0.0, 1.0]) | st.floats(1e-6, 2)
PIN = st.sampled_from([math.nan, math.nan, math.nan, 0.0, 0.4, 1.0])
USER = st.tuples(*[AMOUNT] * 3, RATIO, AMOUNT, AMOUNT, st.integers(0, 2), CAP, CAP, CAP, PIN)
HUB = st.builds(Capacity, AMOUNT, AMOUNT, AMOUNT, CAP, st.none() | st.floats(1e-3, 1e12))


@settings(max_examples=120)
@given(HUB, st.lists(USER, max_size=4), st.sampled_from(PREFERENCES), AMOUNT)
def test_zeros_anywhere_and_sizes_far_apart(hub, users, prefer, deadline_s):
    demand = Demand(*np.array(users).reshape(-1, 11).T)
    assert_within_limits(hub, demand, orchestrate(hub, demand, prefer=prefer))
    assert all(least(resource, hub, demand, deadline_s, prefer) >= 0 for resource in RESOURCES)
