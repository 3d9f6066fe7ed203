"""Bisection, sped up by secants, with a bounded number of steps."""

import math
from collections.abc import Callable

MAX_STEPS = 200
_SECANTS_PER_HALVING = 3


def least_passing(
    excess: Callable[[float], float], low: float, high: float, tolerance: float = 1e-10
) -> float:
    """The least x from `low` to `high` with excess(x) ≤ 0, to a relative `tolerance`.

    `excess` falls as x rises, and the caller knows that `high` passes. The answer is never on the
    failing side, and an excess of exactly 0 ends the search. At least every fourth step halves
    log(high/low), so MAX_STEPS is enough for any two floats.
    """
    if low >= high:
        return high
    if (above := excess(low)) <= 0:
        return low
    if (below := excess(high)) >= 0:
        return high
    low = max(low, math.ulp(0))
    passed_last, slow_steps, goal = None, 0, math.inf
    for _ in range(MAX_STEPS):
        span = math.log(high) - math.log(low)
        if span <= tolerance:
            break
        if span <= goal:
            slow_steps, goal = 0, span / 2
        if slow_steps < _SECANTS_PER_HALVING and 0 < above - below < math.inf:
            x = low + (high - low) * (above / (above - below))
            # Stepping just past a root that is already found closes the bracket.
            x = min(max(x, low * (1 + tolerance / 2)), high * (1 - tolerance / 2))
        else:
            x = math.sqrt(low) * math.sqrt(high)
        slow_steps += 1
        if (value := excess(x)) == 0:
            return x
        # An end that stays put counts for less, so that it cannot stall (Anderson and Björck).
        if value < 0:
            if passed_last:
                above *= _damping(value, below)
            high, below, passed_last = x, value, True
        else:
            if passed_last is False:
                below *= _damping(value, above)
            low, above, passed_last = x, value, False
    return high


def gap(needed: float, available: float) -> float:
    """The difference, as an excess. It is 0 when only rounding parts the two."""
    return 0.0 if math.isclose(needed, available, rel_tol=1e-12) else needed - available


def _damping(new: float, old: float) -> float:
    return 1 - new / old if abs(new) < abs(old) else 0.5
