"""What the traffic of one class on the access link shows of its sender. No I/O.

Rates count whole packets as they arrive, be they then passed, queued or dropped, since each
took its time on the air.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

PACKET_BITS = 12_000

_RECENT_S = 1.0
_AT_LIMIT = 0.85
_BUSY_PACKETS, _BUSY_S = 3, 0.7
_RAMP = 1.3
_ENOUGH_PACKETS, _SHORTEST_S, _LONGEST_S = 40, 0.45, 2.0
_RADIO_NOISE = 1.25  # rate control moves the radio's rate this much on a steady channel


class Arrivals(NamedTuple):
    """Of one class, in one step."""

    bits: float = 0.0
    packets: int = 0
    queued: bool = False  # at the end of the step


class _Step(NamedTuple):
    span_s: float
    arrivals: Arrivals


@dataclass
class Sample:
    """A sender's rate over some steps, once TCP has got up to speed."""

    span_s: float = 0.0
    bits: float = 0.0
    others_s: float = 0.0  # of the span, the airtime that went to other senders
    _flowing: bool = False

    def add(self, span_s: float, bits: float, others_s: float = 0.0) -> None:
        expected_bits = self.rate_bps * span_s
        if self.span_s < _SHORTEST_S and bits > _RAMP * expected_bits + 3 * PACKET_BITS:
            self.span_s = self.bits = self.others_s = 0.0
        self._flowing = bits >= expected_bits / 2  # or the data may have run out
        self.span_s += span_s
        self.bits += bits
        self.others_s += others_s

    @property
    def rate_bps(self) -> float:
        return self.bits and self.bits / max(self.span_s - self.others_s, self.span_s / 2)

    @property
    def complete(self) -> bool:
        enough = self.bits >= _ENOUGH_PACKETS * PACKET_BITS or self.span_s >= _LONGEST_S
        return enough and self._flowing and self.span_s >= _SHORTEST_S and self.bits > 0


@dataclass(eq=False)
class Sender:
    limit_bps: float = math.inf
    limited: bool = False  # by us, in the last step, so that its rate is only a lower bound
    busy_s: float = 0.0  # for how long it has been sending
    peak_bps: float = 0.0
    radio_bps: float | None = None  # its rate alone by the radio's account, up to a factor
    _measured_bps: float | None = None
    _radio_then_bps: float | None = None
    _steps: deque[_Step] = field(default_factory=deque)

    def add(self, span_s: float, arrivals: Arrivals) -> None:
        was_queued = self.last.queued
        self._steps.append(_Step(span_s, arrivals))
        while sum(step.span_s for step in self._steps) - self._steps[0].span_s > 0.9 * _RECENT_S:
            self._steps.popleft()
        at_limit = arrivals.bits >= _AT_LIMIT * self.limit_bps * span_s
        self.limited = was_queued or arrivals.queued or at_limit
        packets = sum(step.arrivals.packets for step in self._latest(_BUSY_S))
        busy = was_queued or arrivals.queued or packets >= _BUSY_PACKETS
        self.busy_s = self.busy_s + span_s if busy else 0.0
        self.peak_bps = max(self.peak_bps, self.rate_bps(_SHORTEST_S))
        if (alone_bps := self.alone_bps) and self.rate_bps() > _RADIO_NOISE * alone_bps:
            self.measured(self.rate_bps())

    @property
    def last(self) -> Arrivals:
        return self._steps[-1].arrivals if self._steps else Arrivals()

    def rate_bps(self, over_s: float = _RECENT_S) -> float:
        steps = self._latest(over_s)
        bits = sum(step.arrivals.bits for step in steps)
        return bits and bits / sum(step.span_s for step in steps)

    def measured(self, alone_bps: float) -> None:
        self._measured_bps, self._radio_then_bps = alone_bps, self.radio_bps

    @property
    def alone_bps(self) -> float | None:
        """What it sends with the air to itself: as measured, and following the radio since."""
        if self._measured_bps and self.radio_bps and self._radio_then_bps:
            change = self.radio_bps / self._radio_then_bps
            if not 1 / _RADIO_NOISE < change < _RADIO_NOISE:
                return self._measured_bps * change
        return self._measured_bps

    def _latest(self, over_s: float) -> list[_Step]:
        steps = []
        for step in reversed(self._steps):
            steps.append(step)
            if (over_s := over_s - step.span_s) <= 0:
                break
        return steps
