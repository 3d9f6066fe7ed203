"""Logging for events that outsiders can cause at any rate."""

import math
import time
from collections.abc import Callable
from typing import Any

INTERVAL_S = 5.0


class ThrottledLog:
    """Logs each kind of event at most once in five seconds, and says how many it held back."""

    def __init__(self, log: Any, clock: Callable[[], float] = time.monotonic) -> None:
        self._log = log
        self._clock = clock
        self._quiet: dict[str, tuple[float, int]] = {}

    def warning(self, event: str, **details: object) -> None:
        until_s, held = self._quiet.get(event, (-math.inf, 0))
        now = self._clock()
        if now < until_s:
            self._quiet[event] = until_s, held + 1
        else:
            self._quiet[event] = now + INTERVAL_S, 0
            self._log.warning(event, **details, **({"suppressed": held} if held else {}))
