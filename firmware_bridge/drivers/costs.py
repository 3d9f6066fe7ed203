"""What a unit of each sender's traffic costs in airtime. No I/O.

While somebody sends all that it can, the air is full: the senders' loads times their costs add
up to 1. Each short window gives one such equation, and a Kalman filter solves them as loads vary.
So no sender is ever silenced to measure another, which TCP would take long to get over.
"""

from collections.abc import Mapping
from statistics import median

_MOST_TRACKED = 16  # the filter's work goes as the square; others get the usual cost
_NOISE = 0.04  # of the air, in one window's sum
_DRIFT = 0.03  # of a cost, in one window: it moves with the sender's own load
_COMMON_DOUBT = 0.5
_WIDEST = 50.0  # between the dearest and the cheapest
_SURPRISE, _SOON = 2.5 * _NOISE, 4  # two such errors within so many windows mean a change


class Costs:
    """A load is in bits, or if `timed` in the radio's own time, which leaves less to learn."""

    def __init__(self, timed: bool = False) -> None:
        # A minute of windows tells senders apart less well than the radio's own rates do.
        self._doubt = 0.08 if timed else 1.5
        self._cost: dict[int, float] = {}  # the longest unused first
        self._covariance: dict[int, dict[int, float]] = {}
        self._calm_windows = _SOON
        self.usual = 0.0  # until the first equation

    def of(self, sender: int) -> float:
        return self._cost.get(sender, self.usual)

    def learn(self, loads: Mapping[int, float], limits: Mapping[int, float]) -> None:
        """Take a window of full air, with the limits of the senders that we held in it."""
        self.usual = self.usual or 1 / sum(loads.values())
        cost, covariance = self._cost, self._covariance
        tracked = sorted(loads, key=lambda sender: -loads[sender] * self.of(sender))[:_MOST_TRACKED]
        self._track(tracked)
        error = 1 - sum(load * self.of(sender) for sender, load in loads.items())
        surprised = abs(error) > _SURPRISE
        changed = surprised and self._calm_windows < _SOON
        self._calm_windows = 0 if surprised else self._calm_windows + 1
        change = min(abs(error), 1) / 2 if changed else _DRIFT
        for sender, row in covariance.items():
            for other in row:
                row[other] += change**2 * cost[sender] * cost[other]
            row[sender] += (change * cost[sender]) ** 2
        meant = self._meant(loads, limits)
        pull = {u: sum(row[v] * meant[v] for v in tracked) for u, row in covariance.items()}
        # A stall leaves air unused, but nothing can use more than all of it.
        noise = _NOISE + max(0.0, error - _SURPRISE)
        spread = noise**2 + sum(pull[sender] * meant[sender] for sender in tracked)
        for sender, row in covariance.items():
            step = pull[sender] * error / spread
            cost[sender] = min(max(cost[sender] + step, cost[sender] / 3), cost[sender] * 3)
            for other in row:
                row[other] -= pull[sender] * pull[other] / spread
        least = max(cost.values()) / _WIDEST
        cost |= {sender: least for sender in cost if cost[sender] < least}
        self.usual = median(cost.values())

    def _meant(self, loads: Mapping[int, float], limits: Mapping[int, float]) -> dict[int, float]:
        """The loads if all had kept to their limits. Only what we varied is a fair test."""
        over = sum((loads[sender] - limit) * self.of(sender) for sender, limit in limits.items())
        free = sum(load * self.of(sender) for sender, load in loads.items() if sender not in limits)
        scale = max(0.0, 1 + over / free) if free else 0.0
        return {sender: limits.get(sender, load * scale) for sender, load in loads.items()}

    def _track(self, senders: list[int]) -> None:
        cost, covariance = self._cost, self._covariance
        new = [sender for sender in senders if sender not in cost]
        for sender in senders:
            cost[sender] = cost.pop(sender, self.usual)
        for sender in list(cost)[:-_MOST_TRACKED]:
            del cost[sender], covariance[sender]
        common = (_COMMON_DOUBT * self.usual) ** 2
        for sender in cost:
            old = covariance.get(sender, {})
            covariance[sender] = {
                other: old.get(other, common * (sender in new and other in new)) for other in cost
            }
        for sender in new:
            covariance[sender][sender] += (self._doubt * self.usual) ** 2
