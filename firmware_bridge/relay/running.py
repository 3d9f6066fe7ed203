"""The loop of all three ends: step until told to stop, and say how it is going."""

import time
from collections.abc import Callable
from typing import Protocol

import structlog

from firmware_bridge.process import Signals

_PROGRESS_S = 2.0


class End(Protocol):
    def step(self) -> None: ...

    def progress(self) -> dict[str, object]: ...


def run_until_stopped(end: End, signals: Signals, done: Callable[[], bool] = lambda: False) -> None:
    log = structlog.get_logger()
    log.info("started")
    shown, show_s = None, time.monotonic() + _PROGRESS_S
    while not done() and not signals.take():
        end.step()
        if time.monotonic() >= show_s:
            show_s = time.monotonic() + _PROGRESS_S
            if (progress := end.progress()) != shown:
                log.info("progress", **(shown := progress))
