"""Sharing the band: how soon the uploads can end, and what each user needs to end by a time.

The uplink shares nothing with the processor and the satellite but T, so it is solved apart.
"""

import math

import numpy as np
from numpy.typing import NDArray

from eih_agent.planning.access import Links
from eih_agent.planning.problem import Demand, Floats
from eih_agent.planning.search import least_passing
from eih_agent.planning.shares import duration_s, rates, within

# Needs of this size and more count as a dead link, so that their sum cannot overflow.
_ENDLESS = 1e200
# Rounding must not cost a user a whole subchannel, or gain it one.
_RATE_SLACK = 1 - 1e-12
_COUNT_SLACK = 1e-9


def uplink(demand: Demand, band_hz: float, subchannel_hz: float | None) -> "Plain | Limited":
    if subchannel_hz or demand.max_bandwidth_hz is not None or demand.snr_bandwidth_hz is not None:
        return Limited(demand, band_hz, subchannel_hz)
    return Plain(demand, band_hz)


def usable_hz(band_hz: float, subchannel_hz: float | None) -> float:
    """The part of a band that whole subchannels fill."""
    if not subchannel_hz:
        return band_hz
    return min(band_hz, whole_band_hz(band_hz // subchannel_hz, subchannel_hz))


def whole_band_hz(count: float, subchannel_hz: float) -> float:
    """The narrowest band that divides into `count` subchannels, rounding included."""
    band_hz = count * subchannel_hz
    return band_hz if band_hz // subchannel_hz >= count else math.nextafter(band_hz, math.inf)


class Plain:
    """The paper's uplink, in closed form."""

    takes_turns = False

    def __init__(self, demand: Demand, band_hz: float) -> None:
        data, efficiency = demand.data_bits, demand.spectral_efficiency
        self._band_hz, self._efficiency = band_hz, efficiency
        live = efficiency * _ENDLESS > data
        if np.count_nonzero(live) == len(live):
            self._hz_s, self._reachable = data / efficiency, True
        else:
            self._hz_s = np.divide(data, efficiency, out=np.zeros(len(data)), where=live)
            self._reachable = not data[~live].any()

    def time_s(self, enough_s: float) -> float:
        """The least time for all uploads. Below `enough_s` it may be only a lower bound."""
        return duration_s(self._total_hz_s(), self._band_hz) if self._reachable else math.inf

    def shares(self, latency_s: float) -> tuple[Floats, Floats]:
        """Bandwidths and their rates. With no end in sight, the live links go at full speed."""
        hertz = rates(self._hz_s, self._band_hz, latency_s)
        return hertz, hertz * self._efficiency

    def least_band_hz(self, time_s: float) -> float:
        """The narrowest band that ends the uploads by a time that this band meets."""
        return self._total_hz_s() / time_s

    def _total_hz_s(self) -> float:
        return float(np.add.reduce(self._hz_s))


class Limited:
    """The same with caps, subchannels or noise that grows with bandwidth."""

    def __init__(self, demand: Demand, band_hz: float, subchannel_hz: float | None) -> None:
        self._demand, self._step_hz = demand, subchannel_hz or 0.0
        if subchannel_hz:
            self._count = float(np.floor(band_hz / subchannel_hz + _COUNT_SLACK))
            band_hz = min(band_hz, self._count * subchannel_hz)
        self._band_hz = band_hz
        with np.errstate(all="ignore"):
            alone_s = self._serve(demand.data_bits.nonzero()[0])
            self._reachable = alone_s.max(initial=0.0) < _ENDLESS
            if not self._reachable:
                alone_s = self._serve(self._users[alone_s < _ENDLESS])
        self._slowest_alone_s = float(alone_s.max(initial=0.0))
        self.takes_turns = bool(subchannel_hz and len(self._users) > self._count)

    def time_s(self, enough_s: float) -> float:
        return self._live_time_s(enough_s) if self._reachable else math.inf

    def shares(self, latency_s: float) -> tuple[Floats, Floats]:
        hertz, bps = np.zeros((2, len(self._demand.data_bits)))
        if not 0 < latency_s < math.inf:
            latency_s = self._live_time_s(0.0)
        if latency_s:
            with np.errstate(all="ignore"):
                needed = within(self._needed_hz(latency_s, self.takes_turns), self._band_hz)
                hertz[self._users], bps[self._users] = needed, self._bps(needed)
        return hertz, bps

    def least_band_hz(self, time_s: float) -> float:
        step_hz = self._step_hz
        with np.errstate(all="ignore"):
            band_hz = float(self._needed_hz(time_s, turns=bool(step_hz)).sum())
            if not step_hz:
                return band_hz
            count = float(np.ceil(band_hz / step_hz))
            if count >= len(self._users):
                count = float(np.rint(self._needed_hz(time_s, turns=False).sum() / step_hz))
        return whole_band_hz(count, step_hz)

    def _serve(self, users: NDArray[np.intp]) -> Floats:
        """Narrow the problem to `users`, and say how long each would take alone."""
        demand, step_hz = self._demand, self._step_hz
        widths, caps = demand.snr_bandwidth_hz, demand.max_bandwidth_hz
        self._users, self._data = users, demand.data_bits[users]
        self._links = Links(
            demand.spectral_efficiency[users], None if widths is None else widths[users]
        )
        if caps is None:
            most_hz = np.full(len(users), self._band_hz)
        else:
            most_hz = np.minimum(caps[users], self._band_hz)
            if step_hz:
                most_hz = np.minimum(most_hz, np.floor(most_hz / step_hz + _COUNT_SLACK) * step_hz)
        self._most_hz = most_hz
        return self._data / self._links.bps(most_hz)

    def _live_time_s(self, enough_s: float) -> float:
        low_s, turns = self._slowest_alone_s, self.takes_turns
        if not low_s or enough_s == math.inf:
            return low_s
        whole = self._step_hz and not turns
        with np.errstate(all="ignore"):
            if self._links.linear and not whole:
                return max(low_s, float(self._links.hertz(self._data).sum()) / self._band_hz)
            if enough_s > low_s and self._excess(enough_s) <= 0:
                return low_s
            equal_hz = self._band_hz / len(self._users)
            if whole:
                equal_hz = self._count // len(self._users) * self._step_hz
            high_s = min(self._upload_s(np.minimum(self._most_hz, equal_hz)), 1e300)
            time_s = least_passing(self._excess, max(low_s, enough_s), high_s)
            # The search may stop anywhere on the last step of the staircase.
            return self._upload_s(self._needed_hz(time_s, turns)) if whole else time_s

    def _excess(self, time_s: float) -> float:
        """Above 0 if the band is too narrow. On plain links it is a straight line in time."""
        needed_hz = np.add.reduce(self._needed_hz(time_s, self.takes_turns))
        if self._step_hz and not self.takes_turns:
            return float(1 - self._count / np.rint(needed_hz / self._step_hz))
        return float(1 - self._band_hz / needed_hz)

    def _upload_s(self, hertz: Floats) -> float:
        return float((self._data / self._bps(hertz)).max())

    def _needed_hz(self, time_s: float, turns: bool) -> Floats:
        """For a time that every user could meet alone."""
        bps, step_hz = self._data * (_RATE_SLACK / time_s), self._step_hz
        hertz = self._links.hertz(bps)
        if step_hz and not turns:
            hertz = np.maximum(np.ceil(hertz / step_hz), 1.0) * step_hz
        elif turns and not self._links.linear:
            below_hz, below_bps, rise_bps = self._chord(np.minimum(hertz, self._most_hz))
            hertz = below_hz + step_hz * np.fmin(np.fmax((bps - below_bps) / rise_bps, 0.0), 1.0)
        return np.minimum(hertz, self._most_hz)

    def _bps(self, hertz: Floats) -> Floats:
        if self._links.linear or not self.takes_turns:
            return self._links.bps(hertz)
        below_hz, below_bps, rise_bps = self._chord(hertz)
        return below_bps + rise_bps * ((hertz - below_hz) / self._step_hz)

    def _chord(self, hertz: Floats) -> tuple[Floats, Floats, Floats]:
        """Turns alternate between two whole widths, so their mean rate lies on the chord."""
        below_hz = np.floor(hertz / self._step_hz) * self._step_hz
        below_bps, above_bps = self._links.bps(below_hz + np.array([[0.0], [self._step_hz]]))
        return below_hz, below_bps, above_bps - below_bps
