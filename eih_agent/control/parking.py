"""Which users' links are dead, so that the optimum does not give them the whole hub.

| Reason  | Parked when, for `silence_s`                      | Back when                   |
|---------|---------------------------------------------------|-----------------------------|
| silent  | others are reported on and it is not              | it is reported on, or sends |
| weak    | its efficiency is under 2% of the users' mean     | that is over 4%             |
| stalled | it holds a fair share of bandwidth, sends nothing | it sends                    |
"""

import math

import numpy as np

from eih_agent.control.channels import Channels
from eih_agent.control.columns import Columns, Indices
from eih_agent.estimation.ratio import Mask
from eih_agent.planning.problem import Floats

REASONS = (None, "silent", "weak", "stalled")

_WEAK_SHARE = 0.02
_OVERDUE_REPORTS = 1.5
_OVERDUE_SHARE = 0.39  # of `silence_s`: by default, two progress reports with nothing sent
_MISSED_REPORTS = 3


class Parking:
    def __init__(self, columns: Columns, silence_s: float) -> None:
        self._silence_s = silence_s
        self.reason = columns.add("parked")  # an index into REASONS
        self.overdue: Mask = np.zeros(len(self.reason), dtype=bool)
        self._sent_s = columns.add("last_sent_s", -math.inf)
        self._weak_since_s = columns.add("weak_since_s", math.inf)
        self._stalled_s = columns.add("stalled_s")
        self._counted_s = columns.add("stall_counted_s", math.inf)
        self._holding = columns.add("fair_share_held")

    def granted(self, bandwidth_hz: Floats, hub_hz: float, waiting: Mask) -> None:
        fair_hz = hub_hz / max(1, int(np.count_nonzero(waiting)))
        self._holding[:] = waiting * np.minimum(bandwidth_hz / fair_hz, 1.0) if fair_hz else 0.0
        # A suspect's share is cut at once, which must not stop the clock on it.
        self._holding[self.overdue & (bandwidth_hz > 0)] = 1.0

    def received(self, users: Indices | slice, bits: Floats, time_s: float) -> bool:
        """Take a radio's progress. Returns whether it is worth a review."""
        sent = bits > 0
        # A gap in the radio's reports is not the user's fault, so one report counts for little.
        elapsed_s = np.clip(time_s - self._counted_s[users], 0.0, self._silence_s / 2)
        before_s = self._stalled_s[users]
        stalled_s = np.where(sent, 0.0, before_s + elapsed_s * self._holding[users])
        flipped = (stalled_s >= self._silence_s) != (before_s >= self._silence_s)
        self._stalled_s[users] = stalled_s
        self._counted_s[users] = time_s
        self._sent_s[users] = np.where(sent, time_s, self._sent_s[users])
        return bool(flipped.any())

    def review(self, channels: Channels, efficiency: Floats, waiting: Mask) -> Indices:
        """Park and unpark. Returns the users whose state changed."""
        # Measured against the newest report on anybody, so that a dead feed parks nobody.
        unheard_s = np.subtract(
            channels.time_s.max(initial=-math.inf),
            np.maximum(channels.time_s, self._sent_s),
            out=np.zeros(len(waiting)),
            where=channels.interval_s > 0,
        )
        self.overdue = unheard_s > _OVERDUE_REPORTS * channels.interval_s
        self.overdue |= self._stalled_s >= _OVERDUE_SHARE * self._silence_s
        typical = efficiency.sum() / max(1, len(efficiency))
        least = _WEAK_SHARE * typical * (1 + (self.reason == 2))
        low = channels.latest * efficiency <= least * channels.mean
        since_s = self._weak_since_s
        since_s[:] = np.where(low, np.minimum(since_s, channels.time_s), math.inf)

        reason = np.zeros(len(efficiency))
        reason[self._stalled_s >= self._silence_s] = 3
        reason[(efficiency <= least) | (channels.time_s > since_s + self._silence_s)] = 2
        reason[unheard_s >= np.maximum(self._silence_s, _MISSED_REPORTS * channels.interval_s)] = 1
        reason *= waiting
        changed = np.flatnonzero((reason > 0) != (self.reason > 0))
        self.reason[:] = reason
        return changed
