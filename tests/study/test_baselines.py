import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog, minimize, minimize_scalar

from eih_agent import Capacity, Demand
from eih_agent.study import baselines
from eih_agent.study.baselines import SCHEMES, compare
from tests.planning.reference import WORKED_HUB, WORKED_USERS, problem_4_latency_s, proposition_1

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def random_case(seed, count):
    """A hub on which computing pays for some users and not for others."""
    random = np.random.default_rng(seed)
    ranges = ((1e7, 1e8), (2, 12), (1000, 5000), (0.01, 0.6))
    users = Demand(*(random.uniform(*bounds, count) for bounds in ranges))
    return Capacity(10 ** random.uniform(5, 6.5), 5e5, 10 ** random.uniform(9, 9.7)), users


def stage_times(hub, users, eta):
    """Receiving, computing and forwarding on the whole hub; the stage is the first axis."""
    data = users.data_bits + 0 * eta
    return np.array(
        [
            data / users.spectral_efficiency / hub.bandwidth_hz,
            eta * data * users.cycles_per_bit / hub.compute_cps,
            data * (1 - eta + eta * users.output_ratio) / hub.backhaul_bps,
        ]
    )


def in_turn_by_slsqp(times):
    """Least T with Σ_stage time/share ≤ T for each user, in the logarithms of the shares."""
    scale = times.sum()

    def slack(x):
        shares = np.exp(x[1:].reshape(times.shape))
        return np.r_[x[0] - (times / scale / shares).sum(axis=0), 1 - shares.sum(axis=1)]

    start = np.r_[3.0, np.full(times.size, -1.2)]
    rule = {"type": "ineq", "fun": slack}
    bounds = [(0, 9)] + [(-25, 0)] * times.size
    found = minimize(lambda x: x[0], start, bounds=bounds, constraints=rule, tol=1e-12)
    assert slack(found.x).min() > -1e-7
    return found.x[0] * scale


def in_turn_by_svd(hub, users):
    etas = np.array(list(itertools.product([0.0, 1.0], repeat=len(users.data_bits))))
    matrices = np.sqrt(stage_times(hub, users, etas)).transpose(1, 0, 2)
    return np.linalg.svd(matrices, compute_uv=False)[:, 0].min() ** 2


@pytest.mark.parametrize("seed", range(10))
def test_the_optimum_and_no_mec_equal_linear_programs(seed):
    hub, users = random_case(seed, 5)
    hub = replace(hub, backhaul_bps=hub.backhaul_bps * (1 + seed))
    # The variables are each user's shares of the uplink and of the satellite, and 1/T.
    needs = stage_times(hub, users, 0.0)[[0, 2]].ravel()
    rows = np.r_[np.c_[-np.eye(10), needs], np.c_[np.kron(np.eye(2), np.ones(5)), [0, 0]]]
    speed = linprog([0] * 10 + [-1], rows, [0] * 10 + [1, 1]).x[-1]
    latency_s = compare(hub, users).latency_s
    assert latency_s["no_mec"] == approx(1 / speed)
    assert latency_s["optimum"] == approx(problem_4_latency_s(hub, users))


@pytest.mark.parametrize("seed", range(3))
def test_scheme_1_equals_a_solver_over_all_shares_with_fractions_of_eta_allowed(seed):
    hub, users = random_case(seed, 2)
    etas = itertools.product([0, 0.3, 0.7, 1], repeat=2)
    best = min(in_turn_by_slsqp(stage_times(hub, users, np.array(eta))) for eta in etas)
    assert compare(hub, users).latency_s["scheme_1"] == approx(best, rel=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_scheme_1_equals_brute_force(seed):
    hub, users = random_case(seed, 8)
    found = compare(hub, users)
    assert found.latency_s["scheme_1"] == approx(in_turn_by_svd(hub, users), rel=1e-10)
    assert not found.searched


def test_a_search_four_users_at_a_time_comes_close_to_brute_force_and_never_beats_it(monkeypatch):
    monkeypatch.setattr(baselines, "ENUMERATED_USERS", 4)
    cases = [random_case(seed, 9) for seed in range(40)]
    found = [compare(*case) for case in cases]
    ratios = np.divide(
        [f.latency_s["scheme_1"] for f in found], [in_turn_by_svd(*c) for c in cases]
    )
    assert all(f.searched for f in found)
    assert 1 - 1e-10 < ratios.min() <= ratios.max() < 1.01
    assert np.mean(ratios < 1 + 1e-10) >= 0.9


@pytest.mark.parametrize(("count", "gap"), [(100, 1e-4), (10_000, 1e-6)])
def test_the_search_meets_a_lower_bound_on_many_users(count, gap):
    hub, users = random_case(1, count)
    options = np.sqrt([stage_times(hub, users, eta) for eta in (0.0, 1.0)])

    def bound(weights):  # valid for any weights, whatever each user chooses
        return ((weights @ options) ** 2).min(axis=0).sum() / (weights @ weights)

    tight = {"xatol": 1e-7, "fatol": 1e-7}
    least = -minimize(
        lambda w: -bound(np.r_[w, 1]), [1, 1], method="Nelder-Mead", options=tight
    ).fun
    assert least * (1 - 1e-12) <= compare(hub, users).latency_s["scheme_1"] <= least * (1 + gap)


@pytest.mark.parametrize("seed", range(10))
def test_schemes_2_and_3_equal_a_search_over_each_users_eta(seed):
    hub, users = random_case(seed, 3)

    def at_once(user):
        access = hub.bandwidth_hz / 3 * users.spectral_efficiency[user]
        computed = hub.compute_cps / 3 / users.cycles_per_bit[user]
        given = (users.data_bits[user], access, hub.backhaul_bps / 3, computed)
        return minimize_scalar(
            lambda eta: proposition_1(*given, users.output_ratio[user], eta)[1],
            bounds=(0, 1),
            options={"xatol": 1e-10},
        ).fun

    in_turn = 3 * stage_times(hub, users, np.linspace(0, 1, 21)[:, None]).sum(axis=0)
    latency_s = compare(hub, users).latency_s
    assert latency_s["scheme_2"] == approx(max(map(at_once, range(3))))
    assert latency_s["scheme_3"] == approx(in_turn.min(axis=0).max())


@pytest.mark.parametrize(
    ("hub", "user", "expected"),
    [
        ((5, 1, 2), (0, 1, 1, 0.5), [0, 0, 0, 0, 0]),
        ((5, 1, 0), (10, 1, 1, 0.5), [10, 10, 12, 10, 12]),  # no processor
        ((5, 1, 0), (10, 1, 0, 0.5), [5, 10, 7, 5, 7]),  # which free computing does not need
        ((5, 0, 2), (10, 1, 1, 0.0), [5, math.inf, 7, 5, 7]),  # no satellite, and no output
        ((5, 1, 9), (10, 1, 1, 3.0), [10, 10, 12, 10, 12]),  # computing expands the data
        ((5, 0, 2), (10, 1, 1, 0.5), [math.inf] * 5),
        ((0, 1, 2), (10, 1, 1, 0.5), [math.inf] * 5),
        ((5, 1, 2), (10, 0, 1, 0.5), [math.inf] * 5),
    ],
)
@pytest.mark.parametrize("count", [1, 40])
def test_degenerate_hubs_and_users(hub, user, expected, count):
    found = compare(Capacity(*np.multiply(hub, count)), Demand(*([x] * count for x in user)))
    assert list(found.latency_s) == list(SCHEMES)
    assert list(found.latency_s.values()) == approx(expected)


def test_the_schemes_keep_their_order_on_any_scale():
    random = np.random.default_rng(3)
    for _ in range(150):
        count = random.integers(1, 7)
        values = 10 ** random.uniform(-12, 12, (5, count + 2)) * (random.random((5, 1)) > 0.05)
        users = Demand(*values[:3, :count], random.choice([0, 0.1, 0.9, 1, 4], count))
        latency_s = compare(Capacity(*values[4, :3]), users).latency_s
        for faster, slower in itertools.pairwise(["optimum", "scheme_1", "scheme_3"]):
            assert latency_s[faster] <= latency_s[slower] * (1 + 1e-9)
        assert latency_s["optimum"] <= latency_s["no_mec"] * (1 + 1e-9)
        assert latency_s["optimum"] <= latency_s["scheme_2"] * (1 + 1e-9)


def test_a_user_without_data_takes_no_equal_share():
    columns = ("data_bits", "spectral_efficiency", "cycles_per_bit", "output_ratio")
    with_idle = Demand(*(np.r_[getattr(WORKED_USERS, name), 0] for name in columns))
    assert compare(WORKED_HUB, with_idle) == compare(WORKED_HUB, WORKED_USERS)
