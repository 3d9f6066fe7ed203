"""The rate to shape the satellite link to, so that the queue is ours and not the modem's. No I/O.

| Seen                                      | Means                  | So the rate                |
|-------------------------------------------|------------------------|----------------------------|
| echoes come late, or are overdue          | the modem has a queue  | falls below what it takes  |
| packets wait, yet less than the rate goes | the interface is full  | falls to what went         |
| no echoes, and less than the rate goes    | it is too high to tell | falls to the agent's guess |
| it is used up, and none of the above      | there may be room      | rises, ever faster         |

While the modem has a queue, the bits sent between two pings take as long to cross the link as
their echoes are apart. That gives the link's rate in one round trip, however far it has fallen.
"""

import math
from collections import deque
from typing import NamedTuple

from firmware_bridge.drivers.echo import Echo
from firmware_bridge.drivers.senders import PACKET_BITS
from firmware_bridge.protocol import Backhaul

_LEAST_BPS = 8000.0
_USED_UP, _HELD_BACK = 0.9, 0.8  # of the rate
_LATE_S, _LATE_PACKETS = 0.03, 3  # a queue is at least this long, in time and in packets
_DRAIN_S, _LEAST_CUT, _MOST_CUT = 2.0, 0.05, 0.5
_BELOW = 0.96  # of the link's rate, where the search for more begins
_FIRST_RISE, _MOST_RISE, _RISE_DOUBLES_S = 0.02, 0.8, 0.7  # per second
_BASELINE_S, _FUTILE_CUTS = 60.0, 4
_MUTE_S, _SATURATED_S = 20.0, 6.0


class _Step(NamedTuple):
    span_s: float
    sent_bits: float
    allowed_bits: float


class Autorate:
    def __init__(self, rate_bps: float) -> None:
        self.rate_bps = max(rate_bps, _LEAST_BPS)
        self._believed_bps, self._most_bps = rate_bps, math.inf
        self._steps: deque[_Step] = deque()
        self._echoes: deque[Echo] = deque(maxlen=8)
        self._quickest: deque[Echo] = deque()  # rising round trips, for a running minimum
        self._link_bps: float | None = None  # while the modem's queue drains
        self._cut_s = self._hold_s = -math.inf
        self._calm_s = 3 * _RISE_DOUBLES_S  # the first rate is only a guess
        self._futile_cuts, self._late_s = 0, 0.0

    def believe(self, believed_bps: float, most_bps: float, now: float) -> None:
        """Take the agent's estimate, unless the link has lately shown better, and the ceiling."""
        self._believed_bps, self._most_bps = believed_bps, most_bps
        if now - self._cut_s > _MUTE_S:
            self.rate_bps = max(self.rate_bps, believed_bps)
        self.rate_bps = min(max(self.rate_bps, _LEAST_BPS), most_bps)

    def hear(self, echo: Echo) -> None:
        self._echoes.append(echo)
        quickest = self._quickest
        while quickest and quickest[-1].trip_s >= echo.trip_s:
            quickest.pop()
        quickest.append(echo)
        while quickest[0].sent_s < echo.sent_s - _BASELINE_S:
            quickest.popleft()

    def step(
        self, now: float, span_s: float, sent_bits: float, allowed_bps: float, overdue_s: float
    ) -> None:
        """`allowed_bps` is for the classes that had packets waiting throughout.

        `overdue_s` is how long two pings in a row have gone unanswered.
        """
        self._remember(span_s, sent_bits, allowed_bps)
        spans_s, sent, allowed = map(sum, zip(*self._steps, strict=True))
        sent_bps = sent / spans_s
        used_up = allowed_bps >= _USED_UP * self.rate_bps or (
            sent_bits >= _USED_UP * self.rate_bps * span_s
        )
        hearing = bool(self._echoes) and now - self._echoes[-1].heard_s < _MUTE_S
        if now < self._hold_s:
            return
        if allowed >= 10 * PACKET_BITS and sent < _HELD_BACK * allowed:
            self._cut(now, sent_bps, _LEAST_CUT, wait_s=0.0)
            self._cut_s = now
        elif hearing and self._follow_echoes(now, sent_bps, overdue_s):
            self._cut_s = now
        elif self._link_bps:
            self.rate_bps, self._link_bps = max(self.rate_bps, _BELOW * self._link_bps), None
        elif used_up:
            self._calm_s = min(self._calm_s + span_s, 10 * _RISE_DOUBLES_S)
            rise = min(_MOST_RISE, _FIRST_RISE * 2 ** (self._calm_s / _RISE_DOUBLES_S))
            self.rate_bps *= math.exp(rise * min(span_s, 1.0))
        elif not hearing and spans_s >= 0.9 and sent_bps < _HELD_BACK * self.rate_bps:
            ample_bps = max(self._believed_bps, sent_bps / _HELD_BACK, _LEAST_BPS)
            self.rate_bps, self._calm_s = min(self.rate_bps, ample_bps), 2 * _RISE_DOUBLES_S
        self.rate_bps = min(self.rate_bps, self._most_bps)

    def report(self, now: float, sent_bps: float) -> Backhaul:
        """A queue behind our own rate says nothing of the link, unless the link has just set it."""
        if now - self._cut_s > _SATURATED_S:
            return Backhaul(sent_bps, False)
        if self._link_bps is not None:
            return Backhaul(self._link_bps, True)
        return Backhaul(sent_bps, sent_bps >= _HELD_BACK * self.rate_bps)

    def _remember(self, span_s: float, sent_bits: float, allowed_bps: float) -> None:
        steps = self._steps
        steps.append(_Step(span_s, sent_bits, allowed_bps * span_s))
        enough_s = max(0.9, 10 * PACKET_BITS / max(self.rate_bps, _LEAST_BPS))
        while sum(step.span_s for step in steps) - steps[0].span_s >= enough_s:
            steps.popleft()

    def _follow_echoes(self, now: float, sent_bps: float, overdue_s: float) -> bool:
        """Cut the rate if the modem has a queue."""
        base_s, newest = self._quickest[0].trip_s, self._echoes[-1]
        # One late echo is jitter.
        late_s = min(echo.trip_s for echo in list(self._echoes)[-2:]) - base_s
        link_bps = self._carried_bps()
        if overdue_s - base_s > max(2 * late_s, 0.5):
            late_s, link_bps = overdue_s - base_s, sent_bps
        elif now - newest.heard_s > 2 + late_s:
            return False
        # With little of our own on the link, a delay is more likely its jitter.
        least_s = _LATE_S if sent_bps > self.rate_bps / 3 or self._link_bps else 4 * _LATE_S
        if late_s < least_s or late_s * link_bps < _LATE_PACKETS * PACKET_BITS:
            self._futile_cuts = 0
            return False
        # A delay that stays as it is, whatever we send, is a new route and not a queue.
        steady = abs(late_s - self._late_s) < 0.1 * late_s
        self._futile_cuts, self._late_s = (self._futile_cuts + 1) * steady, late_s
        if self._futile_cuts >= _FUTILE_CUTS:
            self._quickest = deque([newest])
            return False
        depth = min(max(late_s / _DRAIN_S, _LEAST_CUT), _MOST_CUT)
        self._cut(now, link_bps, depth, wait_s=base_s + min(late_s, 1.0) + 0.4)
        return True

    def _carried_bps(self) -> float:
        last = self._echoes[-1]
        for first in reversed(self._echoes):
            if last.heard_s - first.heard_s >= 0.4 and last.bits - first.bits >= 4 * PACKET_BITS:
                break
        return (last.bits - first.bits) / max(last.heard_s - first.heard_s, 0.1)

    def _cut(self, now: float, link_bps: float, depth: float, wait_s: float) -> None:
        """`wait_s` is how long the cut takes to show."""
        self._link_bps = link_bps
        self.rate_bps = max(_LEAST_BPS, link_bps * (1 - depth))
        self._hold_s, self._calm_s = now + wait_s, 0.0
        self._steps.clear()
