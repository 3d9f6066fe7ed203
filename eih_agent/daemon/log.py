"""A log that cannot stop the loop: on a full or stalled disk it loses lines, and says so.

Nor can outsiders make it grow at their own pace.
"""

import os
import queue
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO, cast

import structlog

from firmware_bridge.process import configure_logging

_STDERR = 2
_LINES_KEPT = 1000
_LAST_WORDS_S = 0.1
_EVENT_BURST = 64
_EVENT_INTERVAL_S = 1.0
_TROUBLE = {
    "record_failed",
    "unit_lost",
    "unit_failed",
    "user_parked",
    "satellite_down",
    "planner_failed",
}


class EventLog:
    """Logs the controller's events: of each kind a burst, and then one a second.

    Two units that share a name, for one, would otherwise log a line with every message.
    """

    def __init__(self) -> None:
        self._log = structlog.get_logger()
        self._kinds: dict[str, tuple[float, int]] = {}

    def add(self, name: str, details: dict[str, object]) -> None:
        now = time.monotonic()
        paid_at, held = self._kinds.get(name, (now, 0))
        if paid_at >= now + _EVENT_BURST * _EVENT_INTERVAL_S:
            self._kinds[name] = paid_at, held + 1
            return
        self._kinds[name] = max(paid_at, now) + _EVENT_INTERVAL_S, 0
        write = self._log.warning if name in _TROUBLE else self._log.info
        write(name, **details, **({"suppressed": held} if held else {}))


def located(error: Exception) -> str:
    """An unexpected error and where it was raised, found without reading any source file."""
    *_, (frame, line) = traceback.walk_tb(error.__traceback__)
    return f"{repr(error)[:300]} at {Path(frame.f_code.co_filename).name}:{line}"


class _Spool:
    def __init__(self) -> None:
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._lost = 0
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def write(self, line: str) -> None:
        if self._lines.qsize() >= _LINES_KEPT:
            self._lost += 1
            return
        if self._lost:
            self._lines.put(_lost_line(self._lost))
            self._lost = 0
        self._lines.put(line)

    def flush(self) -> None:
        """The thread writes each line as it comes."""

    def close(self) -> None:
        self._lines.put(None)
        self._thread.join(_LAST_WORDS_S)

    def _drain(self) -> None:
        refused, torn = 0, False
        while (line := self._lines.get()) is not None:
            preface = "\n" * torn + (_lost_line(refused) if refused else "")
            rest = (preface + line).encode(errors="backslashreplace")
            try:
                while rest:
                    rest = rest[os.write(_STDERR, rest) :]
                    torn = bool(rest)
                refused = 0
            except OSError:
                refused += 1


def _lost_line(count: int) -> str:
    return f'{{"event": "log_lost", "level": "warning", "lines": {count}}}\n'


@contextmanager
def spooled_logging() -> Iterator[None]:
    configure_logging()
    spool = _Spool()
    structlog.configure(logger_factory=structlog.WriteLoggerFactory(cast(TextIO, spool)))
    try:
        yield
    finally:
        spool.close()
        configure_logging()
