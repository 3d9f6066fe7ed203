"""The rate that a bandwidth yields, and the bandwidth that a rate needs.

A plain user gets B·r. A sensor at fixed power, whose Rayleigh mean SNR is γ in a width b, gets
B·E[log2(1 + SNR)] at a mean of γb/B, which rises towards the limit γb/ln 2. Written as
limit/(1 + e^w), the rate has a w that is nearly a straight line in the logarithm of that mean. One
table of w therefore serves every user in both directions, to within 1e-5.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from eih_agent.planning.arithmetic import quiet
from eih_agent.planning.fading import rayleigh_efficiency
from eih_agent.planning.problem import LARGEST, Demand, Floats

# 430 dB. A user above it keeps its r, and bends like one at this SNR, so that nothing overflows.
_HIGHEST_LOG_SNR = 100.0


def access_bps(demand: Demand, bandwidth_hz: Floats) -> Floats:
    """The rate that each user gets from its bandwidth."""
    if demand.snr_bandwidth_hz is None:
        return bandwidth_hz * demand.spectral_efficiency
    with quiet():
        return Links(demand.spectral_efficiency, demand.snr_bandwidth_hz).bps(bandwidth_hz)


class Links:
    """Some users' links."""

    def __init__(self, efficiency: Floats, snr_bandwidth_hz: Floats | None) -> None:
        self._efficiency = efficiency
        self.linear = True
        if snr_bandwidth_hz is None:
            return
        noisy = snr_bandwidth_hz < math.inf
        if not (count := np.count_nonzero(noisy)):
            return
        self.linear, self._plain = False, None if count == len(noisy) else ~noisy
        self._table = table = _table()
        width_hz = np.minimum(snr_bandwidth_hz, LARGEST)
        log_snr = np.interp(np.log(efficiency), table.log_efficiency, table.log_snr)
        log_snr = np.minimum(log_snr, _HIGHEST_LOG_SNR)
        odds = np.exp(np.interp(log_snr, table.log_snr, table.log_odds))
        self._limit_bps = efficiency * width_hz * (1 + odds)
        self._log_snr_in_1_hz = log_snr + np.log(np.maximum(width_hz, math.ulp(0)))

    def bps(self, hertz: Floats) -> Floats:
        if self.linear:
            return hertz * self._efficiency
        log_snr = self._log_snr_in_1_hz - np.log(hertz)
        log_odds = np.interp(log_snr, self._table.log_snr, self._table.log_odds, right=math.inf)
        bps: Floats = self._limit_bps / (1.0 + np.exp(log_odds))
        return bps if self._plain is None else np.where(self._plain, hertz * self._efficiency, bps)

    def hertz(self, bps: Floats) -> Floats:
        """The inverse of `bps` on live links: infinite at and above a user's limit."""
        if self.linear:
            return bps / self._efficiency
        log_odds = np.log(np.maximum(self._limit_bps / bps - 1.0, 0.0))
        log_snr = np.interp(log_odds, self._table.log_odds, self._table.log_snr, left=-math.inf)
        hertz: Floats = np.exp(self._log_snr_in_1_hz - log_snr)
        return (
            hertz if self._plain is None else np.where(self._plain, bps / self._efficiency, hertz)
        )


class _Table(NamedTuple):
    log_snr: Floats
    log_efficiency: Floats
    log_odds: Floats


@cache
def _table() -> _Table:
    # The knots crowd round 0 dB, where the curves bend.
    log_snr = 4 * np.sinh(np.linspace(math.asinh(-16 / 4), math.asinh(700 / 4), 4096))
    snr = np.exp(log_snr)
    efficiency = np.array([rayleigh_efficiency(mean) for mean in snr.tolist()])
    columns = log_snr, np.log(efficiency), np.log(snr / (efficiency * math.log(2)) - 1)
    # Below the first knot all three are straight, with a slope of 1.
    return _Table(*(np.append(column[0] - 2000, column) for column in columns))
