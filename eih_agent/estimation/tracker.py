"""One user's spectral efficiency over time, in constant memory."""

import math
from dataclasses import dataclass

# However long the gap, a sample speaks for no more than this share of the memory.
_LONGEST_SHARE = 0.25


@dataclass(slots=True)
class EfficiencyTracker:
    """A mean that forgets by elapsed time, so that the rate of reports does not matter.

    Each sample weighs as much as the time since the one before, and weights fade with the time
    constant `memory_s`. Until the first sample, `prior` stands in.
    """

    prior: float
    memory_s: float
    samples: int = 0
    last_time_s: float = -math.inf
    latest: float = 0.0
    weight: float = 0.0
    average: float = 0.0
    scatter: float = 0.0  # weighted sum of squared deviations
    squared_weights: float = 0.0
    jitter: float = 0.0  # weighted sum of half the squared steps between samples
    interval_s: float = 0.0  # the usual time between reports
    reported_s: float = -math.inf  # a sample may also be measured from what was delivered
    rated_s: float = -math.inf  # when the radio last gave its own rate

    def hear(self, time_s: float) -> None:
        """Note that the radio reported on this user."""
        if (gap_s := time_s - self.reported_s) > 0:
            self.reported_s = time_s
            if self.interval_s:
                self.interval_s += (min(gap_s, 2 * self.interval_s + 1) - self.interval_s) / 4
            elif gap_s < math.inf:
                self.interval_s = gap_s

    def add(self, time_s: float, efficiency: float) -> bool:
        """Take a sample. One that is no newer than the last is late or repeated, and is left."""
        gap_s = time_s - self.last_time_s
        if not gap_s > 0:
            return False
        if not self.samples:
            self.average = efficiency
        else:
            weight = min(gap_s, _LONGEST_SHARE * self.memory_s)
            if self.samples == 1:  # only now is it known how long the first one speaks for
                self.weight, self.squared_weights = weight, weight**2
            kept = math.exp(-gap_s / self.memory_s)
            self.weight = self.weight * kept + weight
            deviation = efficiency - self.average
            self.average += deviation * weight / self.weight
            self.scatter = self.scatter * kept + weight * deviation * (efficiency - self.average)
            self.squared_weights = self.squared_weights * kept**2 + weight**2
            self.jitter = self.jitter * kept + weight * (efficiency - self.latest) ** 2 / 2
        self.samples += 1
        self.last_time_s, self.latest = time_s, efficiency
        return True

    @property
    def mean(self) -> float:
        return max(self.average, 0.0) if self.samples else self.prior

    @property
    def spread(self) -> float:
        """The standard deviation of the samples."""
        return math.sqrt(max(self.scatter, 0.0) / self.weight) if self.weight else 0.0

    @property
    def correlation(self) -> float:
        """Between one sample and the next: 0 for fast fading, near 1 for slow shadowing."""
        return max(0.0, 1 - self.jitter / self.scatter) if self.scatter > 0 else 0.0

    def age_s(self, now: float) -> float:
        return max(0.0, now - self.last_time_s)

    def outlook(self) -> tuple[float, float, float]:
        """The mean, a forecast of the next sample, and how far such forecasts swing.

        The forecast is the latest sample, drawn towards the mean unless samples are alike.
        """
        if self.scatter <= self.jitter:
            return (mean := self.mean), mean, 0.0
        mean, like = max(self.average, 0.0), 1 - self.jitter / self.scatter
        return mean, mean + (self.latest - mean) * like, like * (self.scatter / self.weight) ** 0.5

    def uncertainty(self, now: float) -> float:
        """The standard error of `mean`. With age it grows to the size of the mean itself."""
        if self.weight**2 <= 1.5 * self.squared_weights:  # in effect, one sample or none
            return self.mean
        like = self.correlation
        independent = max(1.0, self.weight**2 / self.squared_weights * (1 - like) / (1 + like))
        stale = -math.expm1(-self.age_s(now) / self.memory_s)
        return math.hypot(self.spread / math.sqrt(independent), stale * self.mean)
