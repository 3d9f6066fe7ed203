"""From work to times and rates, with nothing undefined at 0 and nothing above a capacity."""

import math
import sys

import numpy as np

from eih_agent.planning.problem import Floats

_EPSILON, _TINY = sys.float_info.epsilon, sys.float_info.min


def quiet() -> np.errstate:
    """Beyond the closed form, the planner divides by 0 and overflows on purpose."""
    return np.errstate(all="ignore")


def duration_s(work: float, rate: float) -> float:
    """No work takes no time, even on no resource."""
    if not work:
        return 0.0
    return work / rate if rate else math.inf


def rates(work: Floats, capacity: float, latency_s: float, total: float | None = None) -> Floats:
    """The rates that finish `work` at `latency_s`, or all of `capacity` if that is never."""
    if total is None:
        total = float(np.add.reduce(work))
    if not total:
        return np.zeros(len(work))
    given = _safe_total(capacity, len(work))
    if 0 < latency_s < math.inf and total / latency_s < given:
        return work / latency_s
    if len(work) > 1 and _TINY < (scale := given / total) < math.inf:
        return work * scale
    return work / total * given


def within(shares: Floats, capacity: float) -> Floats:
    """`shares`, less any last digits by which some order of summing would pass `capacity`."""
    total, most = float(np.add.reduce(shares)), _safe_total(capacity, len(shares))
    if total <= most:
        return shares
    if total <= capacity < 2**53 and not np.count_nonzero(
        np.modf(shares)[0]
    ):  # whole numbers add exactly
        return shares
    return np.minimum(shares, shares / total * most)


def _safe_total(capacity: float, count: int) -> float:
    return capacity * (1 - 4 * _EPSILON * (count - 1))
