import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.special import exp1

from eih_agent import Demand, InputError, best_eta, evaluate, orchestrate
from tests.planning.reference import WORKED_HUB, WORKED_USERS, proposition_1

pytestmark = pytest.mark.filterwarnings("error")


def shares(bandwidth, backhaul, compute):
    return {"bandwidth_hz": bandwidth, "backhaul_bps": backhaul, "compute_cps": compute}


def table_1(data, access, backhaul, compute, rho, zeta):
    """Which row of the paper's Table I holds, with its η, T_u and V_u."""
    computed = compute / rho
    piled = data / access * (access - backhaul - (1 - zeta) * computed)
    divisor = compute * (1 - zeta) + rho * backhaul
    if access < backhaul:
        return 1, 0, data / access, 0
    if access < backhaul / zeta:
        if computed < (access - backhaul) / (1 - zeta):
            return 2, compute / divisor, data * rho / divisor, piled
        return 3, (access - backhaul) / ((1 - zeta) * access), data / access, 0
    if computed < backhaul / zeta:
        return 4, compute / divisor, data * rho / divisor, piled
    if computed < access:
        return 5, 1, zeta * data / backhaul, piled
    return 6, 1, zeta * data / backhaul, data / access * (zeta * access - backhaul)


def fluid(users, given, eta, step_s):
    """Pour each user's data through two queues, step by step: its finish time and its peak."""
    on_sensor = users.data_bits.copy()
    to_compute = eta * users.stored_raw_bits
    to_forward = (1 - eta) * users.stored_raw_bits + users.stored_output_bits
    peak, finished_s = to_compute + to_forward, np.zeros(len(eta))
    while (busy := on_sensor + to_compute + to_forward > 0).any():
        finished_s += busy * step_s
        arrived = np.minimum(on_sensor, given["bandwidth_hz"] * users.spectral_efficiency * step_s)
        on_sensor -= arrived
        to_compute += eta * arrived
        done = np.minimum(to_compute, given["compute_cps"] / users.cycles_per_bit * step_s)
        to_compute -= done
        to_forward += (1 - eta) * arrived + users.output_ratio * done
        to_forward -= np.minimum(to_forward, given["backhaul_bps"] * step_s)
        peak = np.maximum(peak, to_compute + to_forward)
    return finished_s, peak


def random_case(count, in_flight):
    """Rates of 1 to 10 bit/s. In flight the hub holds data, and computing may expand it."""
    random = np.random.default_rng(2)
    data, rho, access, backhaul, computed = 10 ** random.random((5, count))
    stored = random.uniform(0, 5, (2, count)) * (random.random((2, count)) < 0.7) * in_flight
    zeta = random.uniform(0, 3 if in_flight else 1, count)
    users = Demand(data, np.full(count, 2.0), rho, zeta, *stored)
    return users, shares(access / 2, backhaul, computed * rho), random.random(count)


def test_evaluate_equals_all_five_cases_of_proposition_1():
    random = np.random.default_rng(1)
    data, access, backhaul, computed, cost = 10 ** random.uniform(3, 5, (5, 2000))
    zeta, eta = random.random((2, 2000))
    demand = Demand(data, np.full(2000, 4.0), cost, zeta)
    result = evaluate(demand, **shares(access / 4, backhaul, computed * cost), eta=eta)
    points = zip(data, access, backhaul, computed, zeta, eta, strict=True)
    cases, latency, storage = np.array([proposition_1(*point) for point in points]).T
    assert set(cases) == {1, 2, 3, 4, 5}
    assert_allclose(result.latency_s, latency, rtol=1e-12)
    assert_allclose(result.storage_bits, storage, rtol=1e-9, atol=1e-9)


def test_best_eta_equals_all_six_rows_of_table_1():
    users, given, _ = random_case(2000, in_flight=False)
    columns = (users.data_bits, given["bandwidth_hz"] * 2, given["backhaul_bps"])
    columns += (given["compute_cps"], users.cycles_per_bit, users.output_ratio)
    rows, eta, latency, storage = np.array(list(map(table_1, *columns))).T
    assert set(rows) == {1, 2, 3, 4, 5, 6}
    found = best_eta(users, **given)
    assert_allclose(found, eta, rtol=1e-9)
    result = evaluate(users, **given, eta=found)
    assert_allclose(result.latency_s, latency, rtol=1e-9)
    assert_allclose(result.storage_bits, storage, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("in_flight", [False, True])
@pytest.mark.parametrize("best", [False, True])
def test_evaluate_equals_a_fluid_simulation(in_flight, best):
    users, given, eta = random_case(300, in_flight)
    eta = best_eta(users, **given) if best else eta
    result = evaluate(users, **given, eta=eta)
    step_s = result.latency_s / 1000
    finished_s, peak = fluid(users, given, eta, step_s)
    assert_allclose(result.latency_s, finished_s, rtol=2e-3)
    assert (abs(result.storage_bits - peak) <= 30 * step_s).all()
    assert np.median(abs(result.storage_bits - peak)) < 0.01


@pytest.mark.parametrize("in_flight", [False, True])
def test_no_eta_is_faster_than_the_best_or_on_an_empty_hub_stores_less(in_flight):
    users, given, _ = random_case(300, in_flight)
    found = best_eta(users, **given)
    best = evaluate(users, **given, eta=found)
    for eta in np.linspace(0, 1, 101):
        other = evaluate(users, **given, eta=eta)
        assert (best.latency_s <= other.latency_s * (1 + 1e-12)).all()
        assert (best.latency_s < other.latency_s)[eta < found - 1e-9].all()
        assert in_flight or (best.storage_bits <= other.storage_bits + 1e-12).all()


def test_the_optimums_shares_give_back_its_eta_and_latency():
    plan = orchestrate(WORKED_HUB, WORKED_USERS)
    given = shares(plan.bandwidth_hz, plan.backhaul_bps, plan.compute_cps)
    assert best_eta(WORKED_USERS, **given) == approx([1, 1, 0.275362, 1], abs=1e-6)
    assert evaluate(WORKED_USERS, **given, eta=plan.eta).latency_s == approx([73.773913] * 4)


def test_no_work_on_no_resource_takes_no_time_but_some_work_takes_for_ever():
    demand = Demand([0, 10, 10, 10, 10], [1] * 5, [1] * 5, [0.5] * 5)
    result = evaluate(demand, **shares([0, 5, 0, 5, 5], [0, 5, 5, 0, 5], 0), eta=[0, 0, 0, 0, 1])
    assert list(result.latency_s) == [0, 2, math.inf, math.inf, math.inf]
    assert list(result.storage_bits) == [0, 0, 0, 10, 10]


@pytest.mark.parametrize(
    ("data", "rho", "zeta", "given", "eta", "latency_s"),
    [
        (0, 1, 0.5, (0, 0, 0), 0, 0),
        (10, 1, 0.5, (5, 1, 0), 0, 10),  # no processor
        (10, 0, 0.5, (5, 1, 0), 1, 5),  # which free computing does not need
        (10, 1, 0.0, (5, 0, 2), 1, 5),  # no satellite, and no output
        (10, 1, 1.0, (5, 1, 9), 0, 10),  # computing saves nothing
        (10, 1, 2.0, (5, 1, 9), 0, 10),
        (10, 1, 0.5, (0, 1, 9), 0, math.inf),
    ],
)
def test_best_eta_where_table_1_divides_by_zero(data, rho, zeta, given, eta, latency_s):
    user = Demand([data], [1], [rho], [zeta])
    assert list(best_eta(user, **shares(*given))) == [eta]
    assert list(evaluate(user, **shares(*given), eta=eta).latency_s) == [latency_s]


def test_stored_data_needs_the_satellite_but_no_bandwidth():
    demand = Demand([0], [1], [1], [0.2], stored_raw_bits=[100], stored_output_bits=[40])
    result = evaluate(demand, **shares(0, 10, 50), eta=0.5)
    assert (*result.latency_s, *result.storage_bits) == approx(((50 + 10 + 40) / 10, 140))


def test_a_share_above_a_users_cap_is_wasted_and_a_pinned_eta_stays():
    caps = {"max_bandwidth_hz": [2, math.inf], "max_compute_cps": [math.inf, 1]}
    demand = Demand([10, 10], [1, 1], [1, 1], [0, 0], **caps, pinned_eta=[0.3, math.nan])
    assert list(evaluate(demand, **shares(10, 1, 10), eta=1).latency_s) == [5, 10]
    assert list(best_eta(demand, **shares(10, 1, 10))) == [0.3, 0.5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"eta": 1.5}, "eta of user 'a' must be from 0 to 1, not 1.5"),
        ({"bandwidth_hz": [1, -1]}, "bandwidth_hz of user 'b' must be from 0"),
        ({"compute_cps": [1, math.nan]}, "compute_cps of user 'b' must be from 0"),
        ({"backhaul_bps": [1, 2, 3]}, "backhaul_bps must be a number, or a list of 2"),
        ({"backhaul_bps": [1]}, "backhaul_bps must be a number, or a list of 2"),
        ({"backhaul_bps": "fast"}, "backhaul_bps must be a number"),
    ],
)
def test_a_wrong_share_is_named(change, message):
    demand = Demand([1, 1], [1, 1], [1, 1], [0, 0], ids=["a", "b"])
    with pytest.raises(InputError, match=message):
        evaluate(demand, **{**shares(1, 1, 1), "eta": 0, **change})


def test_with_an_snr_width_the_noise_grows_with_the_share():
    def efficiency(mean_snr):
        return math.exp(1 / mean_snr) * exp1(1 / mean_snr) / math.log(2)

    user = Demand([1e6], [efficiency(10)], [0], [1], snr_bandwidth_hz=[1e5])
    result = evaluate(user, **shares(4e5, 1e9, 0), eta=0)
    assert result.latency_s == approx([1e6 / (4e5 * efficiency(10 / 4))], rel=1e-5)
