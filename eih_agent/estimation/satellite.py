"""The satellite link's capacity, from reports of its throughput.

| Report                      | Says                       | So                                   |
|-----------------------------|----------------------------|--------------------------------------|
| at what was granted         | the grant may be the limit | the grant rises above the estimate   |
| saturated, at another rate  | the capacity               | the estimate averages it in          |
| saturated, at nothing       | the link is down           | both wait for the link to return     |
| not saturated               | only that there was room   | the estimate drifts up to the nominal |

A unit that stops at its grant cannot tell that from a full link, so the grant is kept apart from
the estimate. Raising it costs nothing where the link was full after all.
"""

import math
from dataclasses import dataclass

_AT_THE_GRANT = 0.93, 1.03  # headers take about 5% of what a shaper lets through
_FIRST_PROBE_PER_S, _PROBE_PER_S = 1.05, 1.4
_FIRST_PROBE_ENDS = 1.15
_MOST_HEADROOM = 4.0
_SURPRISE = 1.5
_ROUGH, _LARGEST_STEP = 0.08, 0.4
_RETURN_S = 5.0
_NOMINAL_S = 120.0  # a minute of a rough link says less about the next than its nominal rate does
_LONG_MEMORY = 0.1  # the power of what a sample leaves of the past


@dataclass(slots=True)
class SatelliteEstimator:
    nominal_bps: float
    rate_bps: float
    down: bool = False
    weight_s: float = 0.0
    last_time_s: float = -math.inf
    blocked: bool = False  # it is the far end that takes nothing, so the link is not to blame
    headroom: float = 1.0  # the grant over the estimate
    usual_bps: float = 0.0  # a mean with a longer memory, and no surprises
    usual_s: float = 0.0
    latest_bps: float = 0.0
    roughness: float = 0.0  # the mean step between samples, over their size

    @property
    def cut(self) -> bool:
        return self.down and not self.blocked

    @property
    def unsteadiness(self) -> float:
        """From 0 for a link that holds its rate, to 1 for one like Starlink on the move."""
        return min(1.0, self.roughness / _ROUGH) ** 2

    def outlook_bps(self, ahead_s: float) -> float:
        """The mean to expect over a time. A rough link returns to its usual rate."""
        returning = self.unsteadiness * (1 - _RETURN_S / (ahead_s + _RETURN_S))
        usual_bps = (self.usual_bps * self.usual_s + self.nominal_bps * _NOMINAL_S) / (
            self.usual_s + _NOMINAL_S
        )
        usual_bps = min(usual_bps, 2 * self.usual_bps)
        return self.rate_bps + (usual_bps - self.rate_bps) * returning

    def add(
        self, time_s: float, rate_bps: float, saturated: bool, memory_s: float, granted_bps: float
    ) -> None:
        if not time_s > self.last_time_s:
            return
        gap_s = min(time_s - self.last_time_s, memory_s / 4)
        self.last_time_s = time_s
        if not rate_bps and saturated:
            self.down = self.rate_bps > 0
            return
        self.down &= not rate_bps
        kept = math.exp(-gap_s / memory_s)
        low_bps, high_bps = (share * granted_bps for share in _AT_THE_GRANT)
        if rate_bps and low_bps <= rate_bps <= high_bps:
            growth = _FIRST_PROBE_PER_S if self.headroom < _FIRST_PROBE_ENDS else _PROBE_PER_S
            self.headroom = min(self.headroom * growth ** min(gap_s, 1.0), _MOST_HEADROOM)
            rate_bps = max(rate_bps, self.rate_bps)
        else:
            self.headroom = 1.0 if rate_bps > _SURPRISE * granted_bps else self.headroom**kept
        if saturated or rate_bps > self.rate_bps:
            self._average(rate_bps, gap_s, kept)
        if not saturated:
            self.rate_bps = max(self.rate_bps, rate_bps)
            self.rate_bps += max(0.0, self.nominal_bps - self.rate_bps) * (1 - kept)
            self.usual_bps = max(self.usual_bps, min(self.rate_bps, self.nominal_bps))

    def _average(self, rate_bps: float, gap_s: float, kept: float) -> None:
        self.usual_s = self.usual_s * kept**_LONG_MEMORY + gap_s
        self.usual_bps += (rate_bps - self.usual_bps) * gap_s / self.usual_s
        if self.latest_bps:
            step = min(abs(rate_bps - self.latest_bps) / self.usual_bps, _LARGEST_STEP)
            self.roughness += (step - self.roughness) * gap_s / max(self.usual_s, 5 * gap_s)
        self.latest_bps = rate_bps
        # A run of surprises is a new rate and not noise, so each one halves the past's say.
        if not self.rate_bps / _SURPRISE < rate_bps < self.rate_bps * _SURPRISE:
            kept /= 2
        self.weight_s = self.weight_s * kept + gap_s
        self.rate_bps += (rate_bps - self.rate_bps) * gap_s / self.weight_s
