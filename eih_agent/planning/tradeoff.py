"""The curve along which cycles buy satellite bits.

Computing a bit of a user costs ρ cycles and saves 1 − ζ satellite bits. Taking users cheapest
first, cycles rise and satellite bits fall, both piecewise linear. No choice of η lies below this
curve, so every optimum is a point on it. Caps on users' compute shorten its segments, the more so
the less time there is.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eih_agent.planning.arithmetic import duration_s
from eih_agent.planning.problem import Demand, Floats
from eih_agent.planning.search import gap, least_passing

_ROUND_UP = 1 + 4 * sys.float_info.epsilon


def compute_order(cycles_per_bit: Floats, output_ratio: Floats) -> NDArray[np.intp]:
    """Users by the cycles it costs to save one satellite bit; those with ζ ≥ 1 come last."""
    saving = np.subtract(1.0, output_ratio)
    cost = np.empty(len(saving))
    cost.fill(math.inf)
    np.divide(cycles_per_bit, saving, out=cost, where=saving > 0)
    return cost.argsort(kind="stable")


class Point(NamedTuple):
    """The first `whole` segments of the curve, and `part` of the next."""

    whole: int
    part: float


START = Point(0, 0.0)


class TradeOff:
    """`cycles[k]` and `satellite_bits[k]` are the totals after k segments.

    A segment belongs to a user of `order`: one whose η is free and whose data can be shrunk.
    """

    def __init__(self, demand: Demand) -> None:
        cost, ratio = demand.cycles_per_bit, demand.output_ratio
        raw, saving = demand.data_bits, 1.0 - ratio
        if demand.stored_raw_bits is not None:
            raw = raw + demand.stored_raw_bits
        self._caps = demand.max_compute_cps
        self._all_cycles, self._saved_bits = cost * raw, raw * saving

        worthwhile = self._saved_bits > 0.0
        if demand.pinned_eta is None:
            self._fixed_cycles = 0.0
            last_eta = worthwhile.astype(np.float64)
            last_bits = np.minimum(raw, raw * ratio)
        else:
            worthwhile &= np.isnan(demand.pinned_eta)
            fixed_eta = np.fmax(demand.pinned_eta, 0.0)
            self._fixed_cycles = float(self._all_cycles.dot(fixed_eta))
            last_eta = fixed_eta + worthwhile
            last_bits = raw * (1.0 - last_eta + ratio * last_eta)
        if demand.stored_output_bits is not None:
            last_bits += demand.stored_output_bits

        users = worthwhile.nonzero()[0]
        self.order = users[(cost[users] / saving[users]).argsort(kind="stable")]
        self._trace(last_eta, last_bits, self._all_cycles, self._saved_bits)

    def _trace(self, last_eta: Floats, last_bits: Floats, cycles: Floats, saved: Floats) -> None:
        """Lay the segments end to end, given each user's η and bits at the far end."""
        self._last_eta, self._last_bits = last_eta, last_bits
        steps = np.empty(len(self.order) + 1)
        steps[0] = self._fixed_cycles
        steps[1:] = cycles[self.order]
        self.cycles: Floats = np.add.accumulate(steps)
        # Summed from the far end: subtracting savings would cancel when little is left.
        steps[0] = np.add.reduce(last_bits)
        steps[:0:-1] = saved[self.order]
        self.satellite_bits: Floats = np.add.accumulate(steps)[::-1]

    def within(self, time_s: float) -> "TradeOff":
        """The curve that the users' caps leave, if the computing must end by `time_s`."""
        if self._caps is None:
            return self
        caps, order, last_eta = self._caps[self.order], self.order, self._last_eta.copy()
        if time_s == math.inf and np.count_nonzero(caps) == len(caps):
            return self
        affordable = np.fmax(caps * time_s, 0.0)
        last_eta[order] = np.fmin(affordable / self._all_cycles[order], 1.0)
        capped = object.__new__(TradeOff)
        vars(capped).update(vars(self))
        last_bits = self.user_satellite_bits(last_eta)
        capped._trace(last_eta, last_bits, self._all_cycles * last_eta, self._saved_bits * last_eta)
        return capped

    def balance(self, compute_cps: float, backhaul_bps: float) -> Point:
        """Where computing takes as long as forwarding, or else the nearer end of the curve."""
        return _last_within(self.cycles * backhaul_bps - self.satellite_bits * compute_cps, 0.0)

    def spending(self, cycles: float) -> Point:
        """The furthest point that `cycles` pay for."""
        return _last_within(self.cycles, cycles)

    def shrinking_to(self, satellite_bits: float) -> Point:
        """The nearest point that leaves no more than `satellite_bits`, or else the far end."""
        return _last_within(-self.satellite_bits, -satellite_bits)

    def totals(self, point: Point) -> tuple[float, float]:
        """The cycles and the satellite bits at a point."""
        whole, part = point
        cycles, bits = self.cycles.item(whole), self.satellite_bits.item(whole)
        if part:
            cycles = (1 - part) * cycles + part * self.cycles.item(whole + 1)
            bits = (1 - part) * bits + part * self.satellite_bits.item(whole + 1)
        return cycles, bits

    def durations_s(
        self, point: Point, compute_cps: float, backhaul_bps: float
    ) -> tuple[float, float]:
        """How long the whole processor and the whole satellite link take at a point."""
        cycles, bits = self.totals(point)
        return duration_s(cycles, compute_cps), duration_s(bits, backhaul_bps)

    def capped_s(self, point: Point) -> float:
        """How long the slowest user's cap takes over its cycles at a point."""
        if self._caps is None or (point == START and not self._fixed_cycles):
            return 0.0
        cycles = self.user_cycles(self.eta(point))
        return float(np.fmax.reduce(cycles / self._caps, initial=0.0))

    def eta(self, point: Point) -> Floats:
        whole, part = point
        eta = self._last_eta.copy()
        if whole < len(self.order):
            split = self.order.item(whole)
            eta[self.order[whole:]] = 0.0
            eta[split] = part * self._last_eta.item(split)
        return eta

    def user_cycles(self, eta: Floats) -> Floats:
        return self._all_cycles * eta

    def user_satellite_bits(self, eta: Floats) -> Floats:
        return self._last_bits + self._saved_bits * (self._last_eta - eta)

    def time_s(self, compute_cps: float, backhaul_bps: float) -> float:
        """The least time in which to compute and forward everything, within the users' caps."""
        # Users with a cap of 0 drop out, and the balance of the rest is a plan that keeps to every
        # cap if it is slowed down enough. That brackets the answer.
        curve = self.within(math.inf)
        point = curve.balance(compute_cps, backhaul_bps)
        low_s = max(curve.durations_s(point, compute_cps, backhaul_bps))
        high_s = max(low_s, curve.capped_s(point))
        if high_s == low_s or not backhaul_bps:
            return high_s
        low_s = max(low_s, curve.capped_s(START))
        uncomputed_s = curve.satellite_bits.item(0) / backhaul_bps
        high_s = max(low_s, min(high_s, uncomputed_s, sys.float_info.max))
        return least_passing(curve._unsent_bits(compute_cps, backhaul_bps), low_s, high_s)

    def _unsent_bits(self, compute_cps: float, backhaul_bps: float) -> Callable[[float], float]:
        """What the satellite still has to carry at a time, on the curve for that time."""
        assert self._caps is not None
        users = self.order[(self._all_cycles * self._last_eta)[self.order] > 0]
        cycles, saved, caps = self._all_cycles[users], self._saved_bits[users], self._caps[users]

        def unsent_bits(time_s: float) -> float:
            spent = np.minimum(cycles, caps * time_s)
            running = np.add.accumulate(spent)
            budget = max(0.0, compute_cps * time_s - self._fixed_cycles)
            if (last := int(running.searchsorted(budget))) < len(spent):
                spent[last] = min(spent[last], budget - (running[last - 1] if last else 0.0))
                spent[last + 1 :] = 0.0
            bits = self.satellite_bits.item(-1) + float(saved.dot((cycles - spent) / cycles))
            return gap(bits, backhaul_bps * time_s)

        return unsent_bits


def _last_within(rising: Floats, level: float) -> Point:
    whole = int(rising.searchsorted(level, "right")) - 1
    if whole < 0:
        return START
    if whole == len(rising) - 1:
        return Point(whole, 0.0)
    low, high = rising.item(whole), rising.item(whole + 1)
    # Near η = 1 a last digit is nothing in cycles, but may be much of what is left to forward.
    return Point(whole, min(1.0, (level - low) / (high - low) * _ROUND_UP))
