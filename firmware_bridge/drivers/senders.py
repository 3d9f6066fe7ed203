"""What the traffic of one class on the access link shows of its sender. No I/O.

Rates count whole packets as they arrive, be they then passed, queued or dropped, since each
took its time on the air.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from statistics import median_high
from typing import NamedTuple

PACKET_BITS = 12_000

_RECENT_S = 1.5
_AT_LIMIT = 0.85
_BUSY_PACKETS = 4
_PEAK_S = 20.0
_RADIO_SAMPLES, _RADIO_STEP = 9, 1.7


class Arrivals(NamedTuple):
    """Of one class, in one step."""

    bits: float = 0.0
    packets: int = 0
    queued: bool = False  # at the end of the step
    passed_bits: float = 0.0  # that we let through meanwhile


@dataclass(eq=False)
class Sender:
    limit_bps: float = math.inf
    limited: bool = False  # by us, lately, so that its rate is only a lower bound
    busy_s: float = 0.0  # for how long it has been sending
    rate_bps: float = 0.0
    peak_bps: float = 0.0
    radio_bps: float = 0.0  # its rate alone by the radio's account, up to a factor
    _steps: deque[tuple[float, Arrivals]] = field(default_factory=deque)
    _heard: deque[float] = field(default_factory=lambda: deque(maxlen=_RADIO_SAMPLES))

    def add(self, span_s: float, arrivals: Arrivals) -> None:
        steps = self._steps
        steps.append((span_s, arrivals))
        while sum(time_s for time_s, _ in steps) - steps[0][0] > _RECENT_S:
            steps.popleft()
        self.rate_bps = sum(a.bits for _, a in steps) / sum(time_s for time_s, _ in steps)
        self.peak_bps = max(self.peak_bps * math.exp(-span_s / _PEAK_S), self.rate_bps)
        queued = any(a.queued for _, a in steps)
        self.limited = arrivals.queued or self.rate_bps >= _AT_LIMIT * self.limit_bps
        busy = queued or sum(a.packets for _, a in steps) >= _BUSY_PACKETS
        self.busy_s = self.busy_s + span_s if busy else 0.0

    def hear(self, radio_bps: float) -> bool:
        """Take the last frame's rate. Returns whether the link is another than it was.

        Rate control tries wild rates now and then, and trades the next rate up against losses.
        """
        self._heard.append(radio_bps)
        usual = median_high(self._heard)
        settled = len(self._heard) > _RADIO_SAMPLES / 2
        moved = not self.radio_bps / _RADIO_STEP < usual < self.radio_bps * _RADIO_STEP
        if moved or not settled:
            self.radio_bps = usual
        return moved and settled
