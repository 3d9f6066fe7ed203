"""Sharing the band: how soon the uploads can end, and what each user needs to end by a time.

The uplink shares nothing with the processor and the satellite but T, so it is solved apart.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eih_agent.planning.access import Links
from eih_agent.planning.arithmetic import duration_s, rates, within
from eih_agent.planning.problem import Demand, Floats
from eih_agent.planning.search import gap, least_passing

# Needs of this size and more count as a dead link, so that their sum cannot overflow.
_ENDLESS = 1e200
# Rounding must not cost a user a whole subchannel, or gain it one.
_RATE_SLACK = 1 - 1e-12
_COUNT_SLACK = 1e-9
# The search for whole subchannels stops once no more than this many are spare.
_FEW = 8
_EXTRA = np.arange(_FEW + 1.0).reshape(-1, 1)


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
        self._total_hz_s = float(np.add.reduce(self._hz_s))

    def time_s(self, enough_s: float) -> float:
        """The least time for all uploads. Below `enough_s` it may be only a lower bound."""
        return duration_s(self._total_hz_s, self._band_hz) if self._reachable else math.inf

    def shares(self, latency_s: float) -> tuple[Floats, Floats]:
        """Bandwidths and their rates. With no end in sight, the live links go at full speed."""
        hertz = rates(self._hz_s, self._band_hz, latency_s, self._total_hz_s)
        return hertz, hertz * self._efficiency

    def least_band_hz(self, time_s: float) -> float:
        """The narrowest band that ends the uploads by a time that this band meets."""
        return self._total_hz_s / time_s


class _Trial(NamedTuple):
    hertz: Floats
    total_hz: float


class Limited:
    """The same with caps, subchannels or noise that grows with bandwidth."""

    def __init__(self, demand: Demand, band_hz: float, subchannel_hz: float | None) -> None:
        self._demand, self._step_hz = demand, subchannel_hz or 0.0
        if subchannel_hz:
            self._count = (band_hz / subchannel_hz + _COUNT_SLACK) // 1
            band_hz = min(band_hz, self._count * subchannel_hz)
        self._band_hz = band_hz
        alone_s = self._serve(demand.data_bits.nonzero()[0])
        self._reachable = _largest(alone_s) < _ENDLESS
        if not self._reachable:
            alone_s = self._serve(self._users[alone_s < _ENDLESS])
        self._slowest_alone_s = _largest(alone_s)
        self._tried: dict[float, _Trial] = {}
        self.takes_turns = bool(subchannel_hz and len(self._users) > self._count)
        self._whole = bool(subchannel_hz) and not self.takes_turns

    def time_s(self, enough_s: float) -> float:
        return self._live_time_s(enough_s) if self._reachable else math.inf

    def shares(self, latency_s: float) -> tuple[Floats, Floats]:
        count = len(self._demand.data_bits)
        hertz, bps = np.zeros(count), np.zeros(count)
        if not 0 < latency_s < math.inf:
            latency_s = self._live_time_s(0.0)
        if latency_s:
            hertz[self._users] = needed = within(self._trial(latency_s).hertz, self._band_hz)
            bps[self._users] = self._links.bps(needed) if self._whole else self._data / latency_s
        return hertz, bps

    def least_band_hz(self, time_s: float) -> float:
        step_hz = self._step_hz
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
        low_s, whole = self._slowest_alone_s, self._whole
        if not low_s or enough_s == math.inf:
            return low_s
        if self._links.linear and not whole:
            return max(low_s, float(self._links.hertz(self._data).sum()) / self._band_hz)
        start_s = max(low_s, enough_s)
        if self._excess(start_s) <= 0:
            return low_s
        # Given q times as long, users need at most 1/q of the band, plus what rounding up adds.
        room_hz = (self._count - len(self._users) + 1) * self._step_hz if whole else self._band_hz
        high_s = min(start_s * (self._trial(start_s).total_hz / room_hz), 1e300)
        time_s = least_passing(self._excess, start_s, high_s)
        return self._hand_out_spare(self._trial(time_s)) if whole else time_s

    def _hand_out_spare(self, trial: _Trial) -> float:
        """Give each spare subchannel to whoever is then slowest, and return the time that leaves.

        With k spare, that is the (k + 1)th longest of all times with 0 to k more.
        """
        spare = int(self._spare(trial))
        if not 0 <= spare <= _FEW:  # the search closed in on a tie, which they cannot break
            spare = 0
        widths = np.minimum(trial.hertz + _EXTRA[: spare + 1] * self._step_hz, self._most_hz)
        times_s = self._data / self._links.bps(widths)
        ranked = times_s.flatten()
        ranked.partition(-1 - spare)
        time_s: float = ranked.item(-1 - spare)
        hertz = trial.hertz + np.add.reduce(times_s > time_s) * self._step_hz
        self._tried[time_s] = _Trial(np.minimum(hertz, self._most_hz), self._band_hz)
        return time_s

    def _spare(self, trial: _Trial) -> float:
        return self._count - round(trial.total_hz / self._step_hz)

    def _excess(self, time_s: float) -> float:
        """Above 0 if the band is too narrow. On plain links it is a straight line in time."""
        if not (trial := self._trial(time_s)).total_hz:
            return -math.inf
        if not self._whole:
            return gap(1.0, self._band_hz / trial.total_hz)
        spare = self._spare(trial)
        return 0.0 if 0 <= spare <= _FEW else (_FEW / 2 - spare) * self._step_hz / trial.total_hz

    def _trial(self, time_s: float) -> _Trial:
        """The search and the shares ask about the same times, so each is worked out once."""
        if (trial := self._tried.get(time_s)) is None:
            hertz = self._needed_hz(time_s, self.takes_turns)
            trial = self._tried[time_s] = _Trial(hertz, float(np.add.reduce(hertz)))
        return trial

    def _needed_hz(self, time_s: float, turns: bool) -> Floats:
        """For a time that every user could meet alone."""
        bps, step_hz = self._data * (_RATE_SLACK / time_s), self._step_hz
        if not turns or self._links.linear:
            hertz = self._links.hertz(bps)
            if step_hz and not turns:
                hertz = np.maximum(np.ceil(hertz / step_hz), 1.0) * step_hz
        elif _largest(hertz := bps / self._efficiency_in_one) > step_hz:
            # Turns alternate between two whole widths, so their mean rate lies on the chord.
            below = np.floor(np.minimum(self._links.hertz(bps), self._most_hz) / step_hz)
            below_bps, above_bps = self._links.bps(np.array([below, below + 1.0]) * step_hz)
            part = np.fmin(np.fmax((bps - below_bps) / (above_bps - below_bps), 0.0), 1.0)
            hertz = (below + part) * step_hz
        needed: Floats = np.minimum(hertz, self._most_hz)
        return needed

    @cached_property
    def _efficiency_in_one(self) -> Floats:
        """In one subchannel, and so in any share of the turns on one."""
        return self._links.bps(np.full(len(self._users), self._step_hz)) / self._step_hz


def _largest(values: Floats) -> float:
    return values.item(values.argmax()) if len(values) else 0.0
