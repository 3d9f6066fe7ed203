"""Whether the radio keeps to the schedule: each user's airtime beside its floor, over time."""

import math

import numpy as np

from eih_agent.control.columns import Columns, Indices
from eih_agent.planning.problem import Floats

_MEMORY_S = 10.0
LONG_S = 15.0
_NOTICEABLE = 0.15  # of the band
_FAR = 2.0
_FAR_IF_GUESSED = 10.0  # airtime worked out from a first guess of the rate is that rough


class Compliance:
    def __init__(self, columns: Columns) -> None:
        self._timed = columns.add("air_timed")
        self._used, self._due = columns.add("air_used"), columns.add("air_due")
        self._granted = columns.add("air_granted")
        self.above_s, self.below_s = columns.add("air_above_s"), columns.add("air_below_s")

    @property
    def timed(self) -> bool:
        """Whether the airtime is the radio's own figure."""
        return bool(self._timed.any())

    def add(
        self, users: Indices | slice, used: Floats, due: Floats, granted: Floats, timed: bool
    ) -> None:
        """In Hz × s. `due` is what was granted while the user had data."""
        self._timed[users] = timed
        self._used[users] += used
        self._due[users] += due
        self._granted[users] += granted

    def judge(self, elapsed_s: float, hub_hz: float, binding: bool) -> None:
        elapsed_s = min(elapsed_s, _MEMORY_S)
        used, due, granted = self._used, self._due, self._granted
        noticeable = _NOTICEABLE * hub_hz * _MEMORY_S
        far = _FAR
        if not self.timed:
            used, far = used * (due.sum() / max(used.sum(), 1e-9)), _FAR_IF_GUESSED
        # Taking what nobody wanted is borrowing.
        above = (used > far * granted) & (used > granted + noticeable)
        below = due > _FAR * used + 1e-9 if self.timed else np.zeros(len(used), dtype=bool)
        below &= due > used + noticeable
        above &= bool(np.maximum(due - used, 0.0).sum() > noticeable)
        for lasted_s, now_true in (self.above_s, above), (self.below_s, below):
            lasted_s[:] = (lasted_s + elapsed_s) * (now_true & binding)
        for column in self._used, due, granted:
            column *= math.exp(-elapsed_s / _MEMORY_S)
