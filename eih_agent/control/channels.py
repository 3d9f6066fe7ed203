"""Every user's channel: reports go to the trackers, and the planner reads whole arrays."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, fields, replace
from operator import attrgetter

import numpy as np

from eih_agent.control.columns import Columns, Saved
from eih_agent.control.drone import Drone
from eih_agent.estimation.efficiency import sample_efficiency
from eih_agent.estimation.tracker import EfficiencyTracker
from eih_agent.settings.model import Scenario
from firmware_bridge.protocol import Channel

_KEPT = [field.name for field in fields(EfficiencyTracker)]
_REAL_CHANGE = 0.1
_REAL_MOVE = 0.02  # of the drone's height


class Channels:
    def __init__(self, columns: Columns, scenario: Scenario, drone: Drone, saved: Saved) -> None:
        self._index = columns.index
        self._scenario = scenario
        self._drone = drone
        self._placed = Drone(**saved.get("placed", {}))  # where the priors take it to be
        names, rows = saved.get("fields", ()), saved.get("rows", ())
        self.trackers = [
            EfficiencyTracker(0.0, 0.0)
            if former is None
            else EfficiencyTracker(**dict(zip(names, rows[former], strict=True)))
            for former in columns.former
        ]
        count = len(self.trackers)
        self._rows = np.zeros((count, 6))
        self.mean, self.forecast, self.swing, self.latest, self.time_s, self.interval_s = (
            self._rows.T
        )
        # The forecasts that the schedule in force rests on.
        self._planned = columns.add("planned_forecast")
        self._touched = set(range(count))
        self.first_heard: list[int] = []  # users that have just left their prior; for the owner
        for user, tracker in zip(scenario.users, self.trackers, strict=True):
            tracker.memory_s = scenario.control.memory_s
            tracker.prior = self._placed.prior_efficiency(user, scenario)

    def save(self) -> Saved:
        rows = list(map(attrgetter(*_KEPT), self.trackers))
        return {"fields": _KEPT, "rows": rows, "placed": asdict(self._placed)}

    def add(self, report: Channel, time_s: float) -> tuple[bool, int]:
        """Take a report. Returns whether it is worth a new plan, and the impossible samples."""
        noise_dbm = self._scenario.radio.noise_dbm if report.noise_dbm is None else report.noise_dbm
        samples = []
        impossible = 0
        ages_s = report.ages_s or [0.0] * len(report.users)
        for user, value, age_s in zip(report.users, report.values, ages_s, strict=True):
            if (index := self._index.get(user)) is not None:
                efficiency = sample_efficiency(report.kind, value, noise_dbm)
                if efficiency is None:
                    impossible += 1
                else:
                    samples.append((time_s - age_s, index, efficiency))
        if len(samples) > 1 and len(set(report.users)) < len(report.users):
            samples = _in_order(samples)

        changed = False
        for taken_s, index, efficiency in samples:
            tracker = self.trackers[index]
            if tracker.add(taken_s, efficiency):
                if tracker.samples == 1:
                    self.first_heard.append(index)
                self._touched.add(index)
                if not changed:
                    planned = self._planned.item(index)
                    changed = abs(tracker.outlook()[1] - planned) > _REAL_CHANGE * planned
        return changed, impossible

    def moved(self) -> bool:
        """Follow the drone with the priors. Returns whether a user that relies on one changed."""
        here, before = self._drone.position_m, self._placed.position_m
        near = here and before and math.dist(here, before) <= max(1.0, _REAL_MOVE * here[2])
        if here is None or (near and self._drone.first_fix_deg == self._placed.first_fix_deg):
            return False
        self._placed = replace(self._drone)
        changed = False
        for index, tracker in enumerate(self.trackers):
            if not tracker.samples:
                user = self._scenario.users[index]
                tracker.prior = self._placed.prior_efficiency(user, self._scenario)
                self._touched.add(index)
                planned = self._planned.item(index)
                changed = changed or abs(tracker.prior - planned) > _REAL_CHANGE * planned
        return changed

    def refresh(self) -> None:
        """Bring the arrays up to date with the trackers."""
        for index in self._touched:
            self._rows[index] = _row(self.trackers[index])
        self._touched.clear()

    def planned(self) -> None:
        self._planned[:] = self.forecast


def _row(tracker: EfficiencyTracker) -> tuple[float, ...]:
    latest = tracker.latest if tracker.samples else tracker.prior
    return (*tracker.outlook(), latest, tracker.last_time_s, tracker.interval_s)


def _in_order(samples: Iterable[tuple[float, int, float]]) -> list[tuple[float, int, float]]:
    """Oldest first, with a user's samples of one instant as their mean."""
    together = defaultdict(list)
    for time_s, index, efficiency in samples:
        together[time_s, index].append(efficiency)
    return [(*key, sum(values) / len(values)) for key, values in sorted(together.items())]
