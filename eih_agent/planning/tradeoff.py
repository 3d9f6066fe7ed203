"""The curve along which cycles buy satellite bits.

Computing a bit of a user costs ρ cycles and saves 1 − ζ satellite bits. Taking users cheapest
first, cycles rise and satellite bits fall, both piecewise linear. No choice of η lies below this
curve, so every optimum is a point on it. Caps on users' compute shorten its segments, the more so
the less time there is.
"""

import copy
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eih_agent.planning.problem import Demand, Floats
from eih_agent.planning.search import least_passing
from eih_agent.planning.shares import duration_s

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
    """`cycles[k]` and `satellite_bits[k]` are the totals with k users of `order` computed."""

    def __init__(self, demand: Demand) -> None:
        self._demand = demand
        cost, ratio = demand.cycles_per_bit, demand.output_ratio
        raw = demand.data_bits
        if demand.stored_raw_bits is not None:
            raw = raw + demand.stored_raw_bits
        self._raw_bits = raw
        self._all_cycles = cost * raw

        self._saved_bits = raw * (1.0 - ratio)
        worthwhile = self._saved_bits > 0
        if demand.pinned_eta is None:
            last_eta = worthwhile.astype(np.float64)
            self._fixed_cycles = 0.0
        else:
            free = np.isnan(demand.pinned_eta)
            worthwhile &= free
            fixed_eta = np.where(free, 0.0, demand.pinned_eta)
            last_eta = fixed_eta + worthwhile
            self._fixed_cycles = float(self._all_cycles.dot(fixed_eta))
        order = compute_order(cost, ratio)
        self.order = order[worthwhile[order]]
        self._trace(last_eta, self._all_cycles, self._saved_bits)

    def _trace(self, last_eta: Floats, cycles: Floats, saved_bits: Floats) -> None:
        """Lay the segments end to end. `last_eta` is η at the far end."""
        self._last_eta = last_eta
        steps = np.empty(len(self.order) + 1)
        steps[0] = self._fixed_cycles
        steps[1:] = cycles[self.order]
        self.cycles: Floats = np.add.accumulate(steps)
        # Summed from the far end: subtracting savings would cancel when little is left.
        steps[0] = np.add.reduce(self.user_satellite_bits(last_eta))
        steps[:0:-1] = saved_bits[self.order]
        self.satellite_bits: Floats = np.add.accumulate(steps)[::-1]

    def within(self, time_s: float) -> "TradeOff":
        """The curve that the users' caps leave, if the computing must end by `time_s`."""
        if (caps := self._demand.max_compute_cps) is None:
            return self
        order, last_eta = self.order, self._last_eta.copy()
        with np.errstate(all="ignore"):
            affordable = np.where(caps > 0, caps * time_s, 0.0)
            last_eta[order] = np.fmin((affordable / self._all_cycles)[order], 1.0)
        capped = copy.copy(self)
        capped._trace(last_eta, self._all_cycles * last_eta, self._saved_bits * last_eta)
        return capped

    def capped_s(self, point: Point) -> float:
        """How long the slowest user's cap takes over its cycles at a point."""
        if (caps := self._demand.max_compute_cps) is None:
            return 0.0
        with np.errstate(all="ignore"):
            return float(np.fmax.reduce(self.user_cycles(self.eta(point)) / caps, initial=0.0))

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
        if low_s == math.inf:
            return low_s
        uncomputed_s = max(low_s, curve.satellite_bits.item(0) / backhaul_bps)
        high_s = min(high_s, uncomputed_s, sys.float_info.max)
        with np.errstate(over="ignore"):
            return least_passing(curve._unsent_bits(compute_cps, backhaul_bps), low_s, high_s)

    def _unsent_bits(self, compute_cps: float, backhaul_bps: float) -> Callable[[float], float]:
        """What the satellite still has to carry at a time, on the curve for that time."""
        assert self._demand.max_compute_cps is not None
        users = self.order[(self._all_cycles * self._last_eta)[self.order] > 0]
        cycles, saved_bits = self._all_cycles[users], self._saved_bits[users]
        caps = self._demand.max_compute_cps[users]

        def unsent_bits(time_s: float) -> float:
            spent = np.minimum(cycles, caps * time_s)
            running = np.add.accumulate(spent)
            budget = max(0.0, compute_cps * time_s - self._fixed_cycles)
            if (last := int(running.searchsorted(budget))) < len(spent):
                spent[last] = min(spent[last], budget - (running[last - 1] if last else 0.0))
                spent[last + 1 :] = 0.0
            unsaved_bits = float(saved_bits.dot(1.0 - spent / cycles))
            return self.satellite_bits.item(-1) + unsaved_bits - backhaul_bps * time_s

        return unsent_bits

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

    def eta(self, point: Point) -> Floats:
        eta = self._last_eta.copy()
        eta[self.order[point.whole + 1 :]] = 0.0
        if point.whole < len(self.order):
            eta[self.order[point.whole]] *= point.part
        return eta

    def user_cycles(self, eta: Floats) -> Floats:
        return self._all_cycles * eta

    def user_satellite_bits(self, eta: Floats) -> Floats:
        bits = self._raw_bits * (1.0 - eta + self._demand.output_ratio * eta)
        if self._demand.stored_output_bits is not None:
            bits += self._demand.stored_output_bits
        return bits


def _last_within(rising: Floats, level: float) -> Point:
    whole = int(rising.searchsorted(level, "right")) - 1
    if whole < 0 or whole == len(rising) - 1:
        return Point(max(whole, 0), 0.0)
    low, high = rising.item(whole), rising.item(whole + 1)
    # Near η = 1 a last digit is nothing in cycles, but may be much of what is left to forward.
    return Point(whole, min(1.0, (level - low) / (high - low) * _ROUND_UP))
