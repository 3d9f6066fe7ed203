import math

import numpy as np
from pytest import approx

from eih_agent import Demand, Plan
from eih_agent.planning.allocation import user_latency_s, user_storage_bits
from tests.planning.reference import proposition_1


def shares(access, backhaul, compute, eta):
    return Plan(0.0, "none", *np.array([access, access, backhaul, compute, eta], dtype=float))


def test_the_closed_forms_equal_all_five_of_the_papers_cases():
    random = np.random.default_rng(1)
    data, access, backhaul, computed, cost = 10 ** random.uniform(3, 5, (5, 2000))
    zeta, eta = random.random((2, 2000))
    demand = Demand(data, np.ones(2000), cost, zeta)
    plan = shares(access, backhaul, computed * cost, eta)
    points = zip(data, access, backhaul, computed, zeta, eta, strict=True)
    cases, latency, storage = np.array([proposition_1(*point) for point in points]).T
    assert set(cases) == {1, 2, 3, 4, 5}
    np.testing.assert_allclose(user_latency_s(demand, plan), latency, rtol=1e-12)
    np.testing.assert_allclose(user_storage_bits(demand, plan), storage, rtol=1e-9, atol=1e-9)


def test_no_work_on_no_resource_takes_no_time_but_some_work_takes_for_ever():
    demand = Demand([0, 10, 10, 10, 10], [1] * 5, [1] * 5, [0.5] * 5)
    plan = shares([0, 5, 0, 5, 5], [0, 5, 5, 0, 5], [0] * 5, [0, 0, 0, 0, 1])
    assert list(user_latency_s(demand, plan)) == [0, 2, math.inf, math.inf, math.inf]
    assert list(user_storage_bits(demand, plan)) == [0, 0, 0, 10, 10]


def test_stored_data_needs_the_satellite_but_no_bandwidth():
    demand = Demand([0], [1], [1], [0.2], stored_raw_bits=[100], stored_output_bits=[40])
    assert user_latency_s(demand, shares([0], [10], [50], [0.5])) == approx([(50 + 10 + 40) / 10])
