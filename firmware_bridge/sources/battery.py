"""How long a battery will last, from the trend of its charge."""

from collections import deque
from statistics import linear_regression

_WINDOW_S = 180.0
_STEP_S = 1.0
_LEAST_SPAN_S = 20.0
_LEAST_FALL = 2  # in percent, as one step may be only rounding
_NEW_BATTERY_RISE = 5


class Trend:
    """A straight line through the charge of the last three minutes."""

    def __init__(self) -> None:
        self._points: deque[tuple[float, int]] = deque()
        self._fall_per_s = 0.0

    def add(self, time_s: float, percent: int) -> float | None:
        """Take a reading. Returns the seconds until empty, once the charge has clearly fallen."""
        points = self._points
        if points and percent >= points[-1][1] + _NEW_BATTERY_RISE:
            points.clear()
        if not points or time_s >= points[-1][0] + _STEP_S:
            points.append((time_s, percent))
            while points[0][0] < time_s - _WINDOW_S:
                points.popleft()
            self._fall_per_s = 0.0
            if time_s - points[0][0] >= _LEAST_SPAN_S and points[0][1] - percent >= _LEAST_FALL:
                self._fall_per_s = -linear_regression(*zip(*points, strict=True)).slope
        return round(percent / self._fall_per_s, 1) if self._fall_per_s > 1e-6 else None
