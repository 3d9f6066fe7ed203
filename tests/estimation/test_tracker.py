import copy
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from eih_agent.estimation.tracker import EfficiencyTracker


def fed(times, values, memory_s=120.0):
    tracker = EfficiencyTracker(prior=9.0, memory_s=memory_s)
    for time_s, value in zip(times, values, strict=True):
        tracker.add(float(time_s), float(value))
    return tracker


def shadowed(rng, count, correlation):
    noise = rng.normal(0, math.sqrt(1 - correlation**2), count + 200)
    return 6 + signal.lfilter([1], [1, -correlation], noise)[200:]


def test_the_prior_stands_only_until_the_first_sample():
    assert (fed([], []).mean, fed([], []).age_s(5)) == (9, math.inf)
    assert (fed([3], [2]).mean, fed([3], [2]).age_s(5)) == (2, 2)


def test_mean_and_spread_match_the_weights_written_out():
    rng = np.random.default_rng(2)
    gaps, values = rng.exponential(12, 200), rng.uniform(0, 8, 200)
    times = np.cumsum(gaps)
    weights = np.minimum([gaps[1], *gaps[1:]], 30) * np.exp((times - times[-1]) / 120)
    tracker = fed(times, values)
    assert tracker.mean == pytest.approx(np.average(values, weights=weights), rel=1e-12)
    assert tracker.spread**2 == pytest.approx(np.cov(values, aweights=weights, ddof=0), rel=1e-12)


@pytest.mark.parametrize("rate_hz", [0.2, 1, 10])
def test_forgetting_goes_by_time_whatever_the_rate(rate_hz):
    times = np.arange(-1500 * rate_hz, 120 * rate_hz + 1) / rate_hz
    assert fed(times, times <= 0).mean == pytest.approx(1 / math.e, rel=1e-4)


def test_late_and_repeated_samples_change_nothing():
    tracker = fed([1, 2, 3], [4, 5, 6])
    before = copy.copy(tracker)
    assert not any(tracker.add(time_s, 99) for time_s in (3, 2.5, -math.inf, math.nan))
    assert tracker == before


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_uncertainty_is_the_real_error_of_the_mean(correlation):
    rng = np.random.default_rng(3)
    trackers = [fed(range(300), shadowed(rng, 300, correlation), 60) for _ in range(120)]
    error = math.sqrt(np.mean([(tracker.mean - 6) ** 2 for tracker in trackers]))
    assert np.mean([each.uncertainty(299) for each in trackers]) == pytest.approx(error, rel=0.25)
    assert np.mean([each.correlation for each in trackers]) == pytest.approx(correlation, abs=0.06)


def test_with_age_doubt_grows():
    tracker = fed(range(300), shadowed(np.random.default_rng(4), 300, 0.9))
    doubts = [tracker.uncertainty(299 + age_s) for age_s in (0, 10, 100, 1e4)]
    assert doubts == sorted(doubts)
    assert doubts[-1] == pytest.approx(tracker.mean, rel=0.01)


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_the_forecast_follows_the_latest_sample_as_far_as_samples_are_alike(correlation):
    tracker = fed(range(3000), shadowed(np.random.default_rng(4), 3000, correlation), 1e4)
    mean, forecast, swing = tracker.outlook()
    assert (forecast - mean) / (tracker.latest - mean) == pytest.approx(correlation, abs=0.05)
    assert swing / tracker.spread == pytest.approx(correlation, abs=0.05)


@given(
    st.lists(st.tuples(st.floats(-1e12, 1e12), st.floats(0, 30)), min_size=1, max_size=12),
    st.floats(1e-3, 1e9),
)
def test_estimates_stay_among_the_samples(samples, memory_s):
    times, values = zip(*sorted(samples), strict=True)
    tracker = fed(times, values, memory_s)
    for estimate in tracker.outlook()[:2]:
        assert min(values) - 1e-9 <= estimate <= max(values) + 1e-9
    assert 0 <= tracker.uncertainty(times[-1] + 1) < 60
