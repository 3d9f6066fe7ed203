"""What the paper says of its four figures, checked on the numbers behind ours."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from eih_agent.planning.sizing import least, limit
from eih_agent.study import experiments
from eih_agent.study.baselines import compare
from eih_agent.study.experiments import HUB
from eih_agent.study.topologies import middle_user, random_topologies
from tests.planning.reference import WORKED_USERS, problem_4_latency_s


def columns(topologies, name):
    return np.array([getattr(users, name) for users in topologies])


def test_topologies_follow_the_papers_distributions_and_their_seed():
    topologies = random_topologies(500, seed=1)
    ranges = {"data_bits": (1e7, 1e8), "cycles_per_bit": (1000, 5000), "output_ratio": (0.01, 0.1)}
    for name, (low, high) in ranges.items():
        quartiles = np.quantile(columns(topologies, name), [0, 0.25, 0.5, 0.75, 1])
        assert quartiles == approx(np.linspace(low, high, 5), abs=0.04 * (high - low))
    # Users 1000, 500 and 0 m out have these r, and a quarter of a disc lies within 500 m.
    efficiency = columns(topologies, "spectral_efficiency")
    assert np.quantile(efficiency, [0, 0.75, 1]) == approx([10.1948, 10.8710, 11.1922], abs=0.03)
    data = columns(topologies, "data_bits")[:3]
    assert (columns(random_topologies(3, seed=1), "data_bits") == data).all()
    assert (columns(random_topologies(3, seed=2), "data_bits") != data).all()


@pytest.mark.parametrize(
    ("count", "tolerance"), [(400, 0.04), pytest.param(20_000, 0.01, marks=pytest.mark.slow)]
)
def test_mean_ratios_match_those_of_a_separate_implementation(count, tolerance):
    topologies = random_topologies(count, seed=0)
    means = np.mean([list(compare(HUB, users).latency_s.values()) for users in topologies], axis=0)
    assert means[1:] / means[0] == approx([4.43, 1.86, 1.72, 3.22], rel=tolerance)


def test_the_optimum_beats_every_scheme_at_every_data_size():
    topologies = random_topologies(3, seed=0)
    table = experiments.schemes_against_data(iter(topologies))
    sizes, optimum_s = table.pop("max_data_bits"), table.pop("optimum_s")
    assert (sizes[0], sizes[-1]) == (1e5, 1e7)
    at_100_mbit_s = np.mean([problem_4_latency_s(HUB, users) for users in topologies])
    assert_allclose(optimum_s, at_100_mbit_s * sizes / 1e8)
    assert_allclose(
        table["no_mec_s"], columns(topologies, "data_bits").sum() / 3 / 5e5 * sizes / 1e8
    )
    assert len(table) == 4 and all((column > optimum_s).all() for column in table.values())


def test_the_best_eta_is_lowest_on_both_curves_but_storage_is_0_only_with_enough_compute():
    user = middle_user()
    table = {k: v.reshape(41, -1) for k, v in experiments.cost_against_eta(user).items()}
    best = table["is_best"] == 1
    for name in ("latency_s", "storage_bits"):
        assert table[name][best] == approx(table[name].min(axis=1), abs=1e-6)
    keeps_up_cps = 3000 * (5e5 * user.spectral_efficiency[0] - 5e5) / (1 - 0.055)
    assert 2e8 == table["compute_cps"].min() < keeps_up_cps < table["compute_cps"].max() == 2e10
    empty = table["storage_bits"][best] < 1e-6
    assert (empty == (table["compute_cps"][best] >= keeps_up_cps)).all()


def test_latency_stops_falling_at_f_min_which_is_below_f_lim():
    table = experiments.latency_against_compute(WORKED_USERS)
    at_limit = np.isclose(table["latency_s"], table["limit_latency_s"], rtol=1e-9)
    assert (at_limit == (table["compute_cps"] >= table["min_compute_cps"])).all()
    assert (table["min_compute_cps"] < table["limit_compute_cps"]).all()
    assert (np.diff(table["latency_s"].reshape(25, -1)) <= 1e-9).all()
    row = np.flatnonzero(np.isclose(table["bandwidth_hz"], 5e5))[0]
    limits = [table[k][row] for k in ("limit_latency_s", "limit_compute_cps", "min_compute_cps")]
    assert limits == approx([37.388592, 1.358703e10, 1.246094e10])


def test_latency_falls_with_the_satellite_rate_until_the_uplink_sets_it():
    topologies = random_topologies(2, seed=0)
    table = experiments.latency_against_backhaul(iter(topologies))
    for hertz, bps, latency_s in np.column_stack(list(table.values()))[::9]:
        hub = replace(HUB, bandwidth_hz=hertz, backhaul_bps=bps)
        assert latency_s == approx(np.mean([problem_4_latency_s(hub, u) for u in topologies]))
    curves = table["latency_s"].reshape(4, -1)
    hertz_s = (columns(topologies, "data_bits") / columns(topologies, "spectral_efficiency")).sum()
    assert (np.diff(curves) <= 1e-9).all()
    assert curves[:, -1] == approx(hertz_s / 2 / np.array(experiments.BANDWIDTHS_HZ))


@pytest.mark.parametrize(("bandwidth_hz", "share"), [(1e5, 0.44), (3e5, 0.85), (5e5, 0.94)])
def test_f_min_is_on_average_this_share_of_f_lim(bandwidth_hz, share):
    hub, shares = replace(HUB, bandwidth_hz=bandwidth_hz), []
    for users in random_topologies(300, seed=0):
        limit_s, enough_cps = limit(hub, users, "fewest_cycles")
        shares.append(least("compute_cps", hub, users, limit_s) / enough_cps)
    assert np.mean(shares) == approx(share, abs=0.01)
