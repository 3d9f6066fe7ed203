import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from eih_agent import Capacity, Demand, InputError, orchestrate
from eih_agent.planning.allocation import user_latency_s, user_storage_bits
from eih_agent.planning.optimum import PREFERENCES, compute_order
from tests.planning.reference import WORKED_HUB, WORKED_USERS, in_flight, problem_4_latency_s

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def random_case(random, count):
    hub = Capacity(*10 ** random.uniform([4, 4.5, 8], [6.5, 6.5, 11]))
    columns = random.uniform([1e6, 0.5, 100, 0.01], [1e8, 12, 5000, 0.9], (count, 4))
    return hub, Demand(*columns.T)


def assert_sound(hub, demand, plan):
    """Within every capacity however it is summed, and as long as Proposition 1 says."""
    for key in ("bandwidth_hz", "backhaul_bps", "compute_cps"):
        shares = getattr(plan, key)
        assert (shares >= 0).all()
        assert max(sum(shares), shares.sum(), math.fsum(shares)) <= getattr(hub, key)
    assert ((plan.eta >= 0) & (plan.eta <= 1)).all()
    assert np.array_equal(plan.access_bps, plan.bandwidth_hz * demand.spectral_efficiency)
    assert max(user_latency_s(demand, plan), default=0) == approx(plan.latency_s, rel=1e-8)


def test_worked_example():
    plan = orchestrate(WORKED_HUB, WORKED_USERS)
    assert (plan.latency_s, plan.bottleneck) == (approx(73.773913, abs=1e-6), "compute+backhaul")
    assert plan.eta == approx([1, 1, 0.275362, 1], abs=1e-6)
    assert plan.bandwidth_hz == approx([98581.29, 77456.73, 53156.58, 24205.23], abs=0.01)
    assert plan.backhaul_bps == approx([54219.71, 16265.91, 407826.50, 21687.88], abs=0.01)
    assert plan.compute_cps == approx([1.301273e9, 2.439887e9, 7.166431e8, 5.421971e8], rel=1e-6)


def test_worked_example_on_a_narrow_band():
    hub = replace(WORKED_HUB, bandwidth_hz=1e5)
    plan = orchestrate(hub, WORKED_USERS)
    assert (plan.latency_s, plan.bottleneck) == (approx(186.942959, abs=1e-6), "access")
    assert plan.eta == approx([1, 0.206267, 0, 1], abs=1e-6)
    assert list(orchestrate(hub, WORKED_USERS, prefer="fewest_satellite_bits").eta) == [1] * 4


def test_plans_match_the_papers_problem_4_and_need_no_storage():
    random, bottlenecks = np.random.default_rng(4), set()
    for _ in range(150):
        hub, demand = random_case(random, random.integers(1, 13))
        optimum_s = problem_4_latency_s(hub, demand)
        for prefer in PREFERENCES:
            plan = orchestrate(hub, demand, prefer=prefer)
            assert plan.latency_s == approx(optimum_s, rel=1e-8)
            assert_sound(hub, demand, plan)
            assert np.count_nonzero(plan.eta % 1) <= 1
            assert (user_storage_bits(demand, plan) <= 1e-9 * demand.data_bits).all()
            bottlenecks.add(plan.bottleneck)
    assert bottlenecks == {"access", "backhaul", "compute+backhaul"}


@pytest.mark.parametrize("prefer", PREFERENCES)
def test_plans_in_flight_are_the_fastest_and_then_the_cheapest(prefer):
    random, bottlenecks = np.random.default_rng(5), set()
    for _ in range(60):
        count = random.integers(1, 9)
        hub, demand = random_case(random, count)
        hub = replace(hub, compute_cps=hub.compute_cps * random.choice([0.02, 1]))
        sometimes = random.random((7, count)) < 0.25
        demand = replace(
            demand,
            data_bits=demand.data_bits * ~sometimes[0],
            cycles_per_bit=demand.cycles_per_bit * ~sometimes[1],
            output_ratio=demand.output_ratio * ~sometimes[2] + sometimes[3],
            stored_raw_bits=random.uniform(0, 1e8, count) * ~sometimes[4],
            stored_output_bits=random.uniform(0, 1e7, count) * ~sometimes[5],
            pinned_eta=np.where(sometimes[6], random.choice([0, 0.3, 1], count), np.nan),
        )
        plan = orchestrate(hub, demand, prefer=prefer)
        assert plan.latency_s == approx(in_flight(hub, demand), rel=1e-8)
        assert_sound(hub, demand, plan)
        assert np.array_equal(plan.eta[sometimes[6]], demand.pinned_eta[sometimes[6]])
        rates = plan.compute_cps if prefer == "fewest_cycles" else plan.backhaul_bps
        least = in_flight(hub, demand, plan.latency_s * (1 + 1e-12), prefer)
        assert rates.sum() * plan.latency_s == approx(least, rel=1e-7, abs=1)
        bottlenecks.add(plan.bottleneck)
    assert bottlenecks >= {"access", "backhaul", "compute", "compute+backhaul"}


AMOUNT = st.just(0.0) | st.floats(1e-3, 1e12)
RATIO = st.sampled_from([0.0, 1.0]) | st.floats(1e-6, 2)
PIN = st.sampled_from([math.nan, math.nan, math.nan, 0.0, 0.4, 1.0])
USER = st.tuples(AMOUNT, AMOUNT, AMOUNT, RATIO, AMOUNT, AMOUNT, PIN)


@settings(max_examples=200)
@given(
    st.builds(Capacity, AMOUNT, AMOUNT, AMOUNT),
    st.lists(USER, max_size=4),
    st.sampled_from(PREFERENCES),
)
def test_plans_are_sound_with_zeros_anywhere_and_sizes_far_apart(hub, users, prefer):
    *columns, pins = np.array(users).reshape(-1, 7).T
    demand = Demand(*columns, pinned_eta=pins)
    assert_sound(hub, demand, orchestrate(hub, demand, prefer=prefer))


def test_ten_thousand_shares_stay_within_capacity():
    hub, demand = random_case(np.random.default_rng(6), 10_000)
    assert_sound(hub, demand, orchestrate(hub, demand))


@pytest.mark.parametrize(
    ("hub", "user", "latency_s", "bottleneck", "eta"),
    [
        # (B, R, F), (D, r, ρ, ζ)
        pytest.param((0, 0, 0), (0, 0, 0, 0), 0, "none", 0, id="nothing at all"),
        pytest.param((50, 10, 0), (100, 1, 1, 0.5), 10, "backhaul", 0, id="no processor"),
        pytest.param((50, 10, 0), (100, 1, 0, 0.5), 5, "backhaul", 1, id="free computing"),
        pytest.param((50, 10, 99), (100, 1, 1, 1), 10, "backhaul", 0, id="no shrinking"),
        pytest.param((50, 10, 99), (100, 1, 1, 3), 10, "backhaul", 0, id="growing"),
        pytest.param((50, 10, 10), (100, 1, 1, 0), 5, "compute+backhaul", 0.5, id="no output"),
        pytest.param((50, 0, 10), (100, 1, 1, 0), 10, "compute", 1, id="no output, no satellite"),
        pytest.param((50, 0, 10), (100, 1, 1, 0.5), math.inf, "backhaul", 1, id="no satellite"),
        pytest.param((0, 10, 0), (100, 1, 1, 0.5), math.inf, "access", 0, id="no bandwidth"),
        pytest.param((50, 10, 0), (100, 0, 1, 0.5), math.inf, "access", 0, id="dead link"),
    ],
)
def test_degenerate_cases(hub, user, latency_s, bottleneck, eta):
    hub, demand = Capacity(*hub), Demand(*([value] for value in user))
    plan = orchestrate(hub, demand)
    assert (plan.latency_s, plan.bottleneck) == (approx(latency_s), bottleneck)
    assert plan.eta == approx([eta])
    assert_sound(hub, demand, plan)


def test_no_users():
    plan = orchestrate(WORKED_HUB, Demand([], [], [], []))
    assert (plan.latency_s, plan.bottleneck, len(plan.eta)) == (0, "none", 0)


def test_a_dead_link_takes_no_bandwidth_from_the_living():
    plan = orchestrate(Capacity(90, 10, 10), Demand([10, 10, 20], [0, 1, 1], [1] * 3, [0.5] * 3))
    assert plan.latency_s == math.inf
    assert plan.bandwidth_hz == approx([0, 30, 60])


def test_the_order_is_by_cycles_for_each_bit_saved():
    assert list(compute_order(np.array([1.0, 3, 2, 0]), np.array([0.9, 0, 0.5, 1]))) == [1, 2, 0, 3]


def test_an_unknown_preference_lists_the_known_ones():
    with pytest.raises(InputError, match="'fewest_cycles' or 'fewest_satellite_bits', not 'x'"):
        orchestrate(WORKED_HUB, WORKED_USERS, prefer="x")
