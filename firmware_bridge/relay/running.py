"""The loop of all three ends: step until told to stop, and say how it is going."""

import select
import sqlite3
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Protocol, TypeVar

import structlog

from firmware_bridge.process import catching
from firmware_bridge.relay.database import StorageError
from firmware_bridge.throttle import ThrottledLog

_PROGRESS_S = 2.0
_REOPEN_S = 1.0


class End(Protocol):
    def step(self) -> None: ...

    def progress(self) -> dict[str, object]: ...


E = TypeVar("E", bound=End)


def run_until_stopped(
    start: Callable[[ExitStack], E], done: Callable[[E], bool] = lambda end: False
) -> E:
    """After an I/O error nobody knows what reached the disk, so it starts again as after a kill."""
    log = structlog.get_logger()
    faults = ThrottledLog(log)
    shown, show_s = None, time.monotonic() + _PROGRESS_S
    with catching() as signals:
        while True:
            try:
                with ExitStack() as stack:
                    end = start(stack)
                    log.info("started")
                    while not done(end) and not signals.take():
                        end.step()
                        if time.monotonic() >= show_s:
                            show_s = time.monotonic() + _PROGRESS_S
                            if (progress := end.progress()) != shown:
                                log.info("progress", **(shown := progress))
                    return end
            except sqlite3.OperationalError as error:
                faults.warning("cannot_store", reason=str(error))
                if select.select([signals], [], [], _REOPEN_S)[0]:
                    raise StorageError(f"stopped while the disk was failing: {error}") from None
            except sqlite3.DatabaseError as error:
                raise StorageError(f"the store is damaged: {error}") from None
