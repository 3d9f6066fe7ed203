"""Which users' links are dead, so that the optimum does not give them the whole hub.

| Reason  | Parked when, for `silence_s`                        | Back when                   |
|---------|-----------------------------------------------------|-----------------------------|
| silent  | it holds bandwidth, and only others are reported on | it is reported on, or sends |
| stalled | it holds a fair share of bandwidth, sends nothing   | it sends                    |
| weak    | it is 50 times slower than the others who wait, and | it is under 25 times slower |
|         | needs more airtime than all of them                 |                             |

A user that may be asleep is `doubted`: it gets no floor to waste, but borrows before its peers.
So it is served the moment it wakes, without waiting for a report and a schedule.
"""

import math
from enum import IntEnum

import numpy as np

from eih_agent.control.channels import Channels
from eih_agent.control.columns import Columns, Indices
from eih_agent.control.ledger import Entry
from eih_agent.estimation.ratio import Mask
from eih_agent.planning.problem import Floats

_WEAK_SHARE = 0.02
_WEAK_SHARE_IF_FIRST = 0.001  # for a user that outranks all the others
_OVERDUE_REPORTS = 1.5
_OVERDUE_SHARE = 0.39  # of `silence_s`: by default, two progress reports with nothing sent
_MISSED_REPORTS = 3
_DOUBTED_SILENCES = 2


class Reason(IntEnum):
    """Saved as numbers."""

    NONE = 0
    SILENT = 1
    WEAK = 2
    STALLED = 3

    @property
    def word(self) -> str | None:
        return self.name.lower() if self else None


class Parking:
    def __init__(self, columns: Columns, silence_s: float) -> None:
        self._silence_s = silence_s
        self.reason = columns.add("parked")
        self._doubted = columns.add("doubted")
        self._excused_s = columns.add("last_sent_s", -math.inf)  # or had no chance to send
        self._weak_since_s = columns.add("weak_since_s", math.inf)
        self._stalled_s = columns.add("stalled_s")
        self._counted_s = columns.add("stall_counted_s", math.inf)
        self._holding = columns.add("fair_share_held")
        self._share = columns.add("band_share_held")
        self._doubted_until_s = columns.add("doubted_until_s", -math.inf)

    @property
    def parked(self) -> Mask:
        return self.reason > Reason.NONE

    @property
    def doubted(self) -> Mask:
        return self._doubted > 0

    def granted(self, bandwidth_hz: Floats, hub_hz: float, waiting: Mask) -> None:
        self._share[:] = waiting * bandwidth_hz / hub_hz if hub_hz else 0.0
        self._holding[:] = np.minimum(self._share * np.count_nonzero(waiting), 1.0)
        self._holding[self.doubted & (bandwidth_hz > 0)] = 1.0  # it may borrow all it needs

    def received(self, entry: Entry, time_s: float, hub_hz: float, by_weights: bool) -> bool:
        """Take a radio's progress. Returns whether it is worth a review."""
        users, sent = entry.users, entry.rises["received_bits"] > 0
        # A gap in the radio's reports is not the user's fault, so one report counts for little.
        elapsed_s = np.clip(time_s - self._counted_s[users], 0.0, self._silence_s / 2)
        holding, excused = self._holding[users], sent
        airtime = entry.rises.get("airtime_hz_s")
        if airtime is None and by_weights:
            holding, excused = holding * (not sent.any()), sent | sent.any()
        elif airtime is not None and airtime.sum() > 0.5 * hub_hz * elapsed_s.max(initial=0.0):
            # Where users take turns, one that was passed over is owed only its share of the time.
            passed_over = (airtime == 0) & ~self.doubted[users]
            holding = np.where(passed_over, self._share[users] / 4 * (not by_weights), holding)
            excused = sent | (passed_over & by_weights)
        before_s = self._stalled_s[users]
        stalled_s = np.where(sent, 0.0, before_s + elapsed_s * holding)
        flipped = (stalled_s >= self._silence_s) != (before_s >= self._silence_s)
        self._stalled_s[users] = stalled_s
        self._counted_s[users] = time_s
        self._excused_s[users] = np.where(excused, time_s, self._excused_s[users])
        return bool(flipped.any())

    def review(
        self, channels: Channels, efficiency: Floats, bits: Floats, priority: Floats, now: float
    ) -> Indices:
        """Park and unpark the users that have `bits` waiting. Returns those that changed."""
        waiting, was_parked = bits > 0, self.parked
        # Measured against the newest report on anybody, so that a dead feed parks nobody.
        newest_s = channels.reported_s.max(initial=-math.inf)
        # Some radios measure only what is sent, so a user without bandwidth cannot be heard.
        self._excused_s[(self._share == 0) & ~was_parked & ~self.doubted] = newest_s
        unheard_s = np.subtract(
            newest_s,
            np.maximum(channels.reported_s, self._excused_s),
            out=np.zeros(len(waiting)),
            where=(channels.interval_s > 0) & (channels.reported_s > -math.inf),
        )
        self._stalled_s *= waiting

        reason = np.zeros(len(waiting))
        reason[self._stalled_s >= self._silence_s] = Reason.STALLED
        reason[self._weak(channels, efficiency, bits, priority)] = Reason.WEAK
        silent = unheard_s >= np.maximum(self._silence_s, _MISSED_REPORTS * channels.interval_s)
        reason[silent] = Reason.SILENT
        self.reason[:] = reason * waiting

        asleep = (self.reason == Reason.SILENT) | (self.reason == Reason.STALLED)
        self._doubted_until_s[asleep] = now + _DOUBTED_SILENCES * self._silence_s
        doubted = (unheard_s > _OVERDUE_REPORTS * channels.interval_s) | (
            self._stalled_s >= _OVERDUE_SHARE * self._silence_s
        )
        doubted |= now < self._doubted_until_s
        self._doubted[:] = doubted & waiting & (self.reason != Reason.WEAK)
        return np.flatnonzero(self.parked != was_parked)

    def _weak(self, channels: Channels, efficiency: Floats, bits: Floats, priority: Floats) -> Mask:
        waiting = bits > 0
        others = max(1, int(np.count_nonzero(waiting)) - 1)
        # A user that ignores its share seems impossibly fast, and must not make others seem slow.
        credible = np.minimum(efficiency, 2 * channels.mean) * waiting
        typical = (credible.sum() - credible) / others
        first = waiting & (priority == priority[waiting].max(initial=-math.inf))
        alone_in_front = first & (np.count_nonzero(first) == 1)
        least = typical * np.where(alone_in_front, _WEAK_SHARE_IF_FIRST, _WEAK_SHARE)
        least *= 1 + (self.reason == Reason.WEAK)
        low = channels.latest * efficiency <= least * channels.mean
        since_s = self._weak_since_s
        since_s[:] = np.where(low, np.minimum(since_s, channels.time_s), math.inf)
        slow = (efficiency <= least) | (channels.time_s > since_s + self._silence_s)
        if not (slow & waiting).any():
            return np.zeros(len(bits), dtype=bool)
        # A few bits on a weak link hold nobody up.
        latest = efficiency * np.minimum(channels.latest / np.maximum(channels.mean, 1e-100), 1.0)
        need = bits / np.maximum(latest, 1e-100)
        weak: Mask = slow & (need * np.count_nonzero(slow & waiting) > need.dot(~slow))
        return weak
