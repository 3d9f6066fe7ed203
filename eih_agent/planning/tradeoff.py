"""The curve along which cycles buy satellite bits.

Computing a bit of a user costs ρ cycles and saves 1 − ζ satellite bits. Taking users cheapest
first, cycles rise and satellite bits fall, both piecewise linear. No choice of η lies below this
curve, so every optimum is a point on it.
"""

import math
import sys
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eih_agent.planning.problem import Demand, Floats

_ROUND_UP = 1 + 4 * sys.float_info.epsilon


def compute_order(cycles_per_bit: Floats, output_ratio: Floats) -> NDArray[np.intp]:
    """Users by the cycles it costs to save one satellite bit; those with ζ ≥ 1 come last."""
    saving = np.subtract(1.0, output_ratio)
    cost = np.empty(len(saving))
    cost.fill(math.inf)
    np.divide(cycles_per_bit, saving, out=cost, where=saving > 0)
    return cost.argsort(kind="stable")


class Point(NamedTuple):
    """The first `whole` users of the order are computed in full, and `part` of the next."""

    whole: int
    part: float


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

        saved = raw * (1.0 - ratio)
        worthwhile = saved > 0
        if demand.pinned_eta is None:
            self._fixed_eta = np.zeros(len(raw))
            fixed_cycles = 0.0
        else:
            free = np.isnan(demand.pinned_eta)
            worthwhile &= free
            self._fixed_eta = np.where(free, 0.0, demand.pinned_eta)
            fixed_cycles = float(self._all_cycles.dot(self._fixed_eta))
        order = compute_order(cost, ratio)
        self.order = order = order[worthwhile[order]]

        steps = np.empty(len(order) + 1)
        steps[0] = fixed_cycles
        steps[1:] = self._all_cycles[order]
        self.cycles: Floats = np.add.accumulate(steps)
        # Summed from the far end: subtracting savings would cancel when little is left.
        steps[0] = np.add.reduce(self.user_satellite_bits(self._fixed_eta + worthwhile))
        steps[:0:-1] = saved[order]
        self.satellite_bits: Floats = np.add.accumulate(steps)[::-1]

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

    def eta(self, point: Point) -> Floats:
        eta = self._fixed_eta.copy()
        eta[self.order[: point.whole]] = 1.0
        if point.part:
            eta[self.order[point.whole]] = point.part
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
