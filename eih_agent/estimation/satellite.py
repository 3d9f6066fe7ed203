"""The satellite link's capacity, from reports of its throughput.

| Report                        | Says                        | So the estimate               |
|-------------------------------|-----------------------------|-------------------------------|
| saturated                     | the capacity                | averages it in                |
| saturated, at nothing         | the link is down            | waits for the link to return  |
| not saturated, at its grant   | the grant was the limit     | probes upwards                |
| not saturated, below that     | only that there was room    | drifts back up to the nominal |
"""

import math
from dataclasses import dataclass

_DOWN_SHARE = 0.01
_PROBE_PER_S = 1.05
_SURPRISE = 1.5


@dataclass(slots=True)
class SatelliteEstimator:
    nominal_bps: float
    rate_bps: float
    down: bool = False
    weight_s: float = 0.0
    last_time_s: float = -math.inf

    def add(
        self, time_s: float, rate_bps: float, saturated: bool, memory_s: float, reserve_bps: float
    ) -> None:
        if not time_s > self.last_time_s:
            return
        gap_s = min(time_s - self.last_time_s, memory_s / 4)
        self.last_time_s = time_s
        if rate_bps > _DOWN_SHARE * self.rate_bps:
            self.down = False
        elif saturated and self.rate_bps:
            self.down = True
            if not rate_bps:
                return
        kept = math.exp(-gap_s / memory_s)
        if saturated:
            # A run of surprises is a new rate and not noise, so each one halves the past's say.
            if not self.rate_bps / _SURPRISE < rate_bps < self.rate_bps * _SURPRISE:
                kept /= 2
            self.weight_s = self.weight_s * kept + gap_s
            self.rate_bps += (rate_bps - self.rate_bps) * gap_s / self.weight_s
        elif rate_bps and rate_bps >= 0.97 * (self.rate_bps - reserve_bps):
            self.rate_bps = max(self.rate_bps * _PROBE_PER_S ** min(gap_s, 1.0), rate_bps)
        elif self.rate_bps < self.nominal_bps:
            self.rate_bps += (self.nominal_bps - self.rate_bps) * (1 - kept)
