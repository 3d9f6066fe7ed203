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
_RADIO_SAMPLES, _LATELY, _RADIO_STEP = 150, 25, 2.0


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

    def hear(self, radio_bps: float) -> None:
        """Take the last frame's rate. Rate control wavers, and tries wild rates now and then."""
        heard = self._heard
        heard.append(radio_bps)
        lately = median_high(list(heard)[-_LATELY:])
        near = [bps for bps in heard if lately / _RADIO_STEP <= bps <= lately * _RADIO_STEP]
        # Their harmonic mean, scaled so that a steady rate comes out exactly.
        self.radio_bps = lately * len(near) / sum(lately / bps for bps in near)
