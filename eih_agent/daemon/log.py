"""A log that cannot stop the loop: on a full or stalled disk it loses lines, and says so."""

import os
import queue
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO, cast

import structlog

from firmware_bridge.process import configure_logging

_STDERR = 2
_LINES_KEPT = 1000
_LAST_WORDS_S = 0.1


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
            self._lines.put(f'{{"event": "log_lost", "level": "warning", "lines": {self._lost}}}\n')
            self._lost = 0
        self._lines.put(line)

    def flush(self) -> None:
        """The thread writes each line as it comes."""

    def close(self) -> None:
        self._lines.put(None)
        self._thread.join(_LAST_WORDS_S)

    def _drain(self) -> None:
        while (line := self._lines.get()) is not None:
            rest = line.encode(errors="backslashreplace")
            with suppress(OSError):
                while rest:
                    rest = rest[os.write(_STDERR, rest) :]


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
