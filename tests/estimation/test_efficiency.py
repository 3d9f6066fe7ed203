import math

import numpy as np
import pytest
from scipy import integrate

from eih_agent.estimation.efficiency import sample_efficiency
from eih_agent.planning.fading import rayleigh_efficiency
from firmware_bridge.protocol.reports import CHANNEL_KINDS

# 3GPP TS 38.214, tables 5.2.2.1-2 and -3: bits per symbol, and code rates in 1024ths.
CQI_TABLES = {
    "cqi": {
        2: [78, 120, 193, 308, 449, 602],
        4: [378, 490, 616],
        6: [466, 567, 666, 772, 873, 948],
    },
    "cqi_256qam": {
        2: [78, 193, 449],
        4: [378, 490, 616],
        6: [466, 567, 666, 772, 873],
        8: [711, 797, 885, 948],
    },
}


@pytest.mark.parametrize(
    ("mean_db", "expected"),
    [(-30, 0.00144126), (-10, 0.132098), (0, 0.860347), (10, 2.906515), (30, 9.143619)],
)
def test_worked_rayleigh_means(mean_db, expected):
    assert sample_efficiency("mean_snr_db", mean_db, 0) == pytest.approx(expected, rel=4e-6)


def test_rayleigh_matches_the_integral_on_both_sides_of_each_branch():
    def integrand(log_gain, mean):
        gain = math.exp(log_gain)
        return math.log1p(mean * gain) / math.log(2) * gain * math.exp(-gain)

    for mean in [*np.logspace(-20, 20, 81), 0.4999, 0.5, 0.5001]:
        expected, _ = integrate.quad(integrand, -45, 5, (mean,), epsabs=0, epsrel=1e-13, limit=200)
        assert rayleigh_efficiency(mean) == pytest.approx(expected, rel=1e-11, abs=0)
    assert rayleigh_efficiency(0) == 0


def test_a_mean_of_decibels_recovers_the_faded_efficiency():
    snr = np.random.default_rng(1).exponential(10, 400_000)
    found = sample_efficiency("log_mean_snr_db", float(np.mean(10 * np.log10(snr))), 0)
    assert found == pytest.approx(np.log2(1 + snr).mean(), rel=1e-3)


def test_snr_and_rssi():
    assert sample_efficiency("snr_db", 10 * math.log10(15), -100) == pytest.approx(4)
    assert sample_efficiency("rssi_dbm", -95, -95) == 1


@pytest.mark.parametrize("kind", CQI_TABLES)
def test_cqi_is_modulation_times_code_rate(kind):
    expected = [bits * rate / 1024 for bits, rates in CQI_TABLES[kind].items() for rate in rates]
    found = [sample_efficiency(kind, float(cqi), 0) for cqi in range(16)]
    assert found == pytest.approx([0, *expected], abs=5.1e-5)
    assert [sample_efficiency(kind, cqi, 0) for cqi in (-1, 15.1, 16)] == [None] * 3
    assert sample_efficiency(kind, 7.25, 0) == pytest.approx(0.75 * found[7] + 0.25 * found[8])


@pytest.mark.parametrize("kind", CHANNEL_KINDS)
def test_sentinels_are_no_measurements(kind):
    for value in (math.nan, math.inf, -math.inf, 99.9, 127, 255, -999, 1e308):
        assert sample_efficiency(kind, value, -114) is None
