import math

import numpy as np
import pytest
from pytest import approx

from eih_agent import Demand
from eih_agent.planning.access import access_bps
from tests.planning.reference_limits import rayleigh

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def users(efficiency, widths=None):
    ones = np.ones(len(efficiency))
    return Demand(ones, efficiency, ones, ones, snr_bandwidth_hz=widths)


def test_rates_match_scipys_exponential_integral():
    random = np.random.default_rng(1)
    snr, width, hertz = 10 ** random.uniform([-6, 2, -2], [9, 7, 9], (1000, 3)).T
    demand = users([rayleigh(mean) for mean in snr], width)
    expected = hertz * [rayleigh(mean) for mean in snr * width / hertz]
    assert access_bps(demand, hertz) == approx(expected, rel=1e-5)
    assert access_bps(demand, width) == approx(width * demand.spectral_efficiency, rel=1e-12)


@pytest.mark.parametrize("widths", [None, [math.inf, math.inf], [math.inf, 50]])
def test_plain_users_get_bandwidth_times_efficiency(widths):
    assert access_bps(users([3, 2], widths), np.array([7.0, 50.0])) == approx([21, 100])


def test_no_bandwidth_no_channel_and_no_width_each_give_no_rate():
    demand = users([5, 0, 5, 0, 1e60], [9, 9, 0, 0, 1e300])
    assert list(access_bps(demand, np.array([0.0, 9, 9, 0, 0]))) == [0] * 5
