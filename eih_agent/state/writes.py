"""Writes to the state folder, made in the background, and the health of the disk."""

from collections.abc import Callable
from functools import partial
from typing import Any

import msgpack
import structlog

from eih_agent.state.files import StateFolder
from eih_agent.state.worker import Worker
from firmware_bridge.throttle import ThrottledLog

JOURNAL, CHECKPOINT = "settings", "checkpoint"
_STALLED_AFTER_S = 5.0


class StateWriter:
    """With no store, every write succeeds and keeps nothing."""

    def __init__(self, store: StateFolder | None) -> None:
        self.store = store
        self.worker = Worker()
        self._writing: set[str] = set()
        self._failures: dict[str, str] = {}
        self._owed: dict[str, dict[str, Any]] = {}
        self._log = ThrottledLog(structlog.get_logger())

    def writing(self, name: str) -> bool:
        return name in self._writing

    @property
    def stalled(self) -> bool:
        return self.worker.busy_s > _STALLED_AFTER_S

    @property
    def trouble(self) -> str | None:
        if self.stalled:
            return f"it has not answered for {self.worker.busy_s:.0f} s"
        return next(iter(self._failures.values()), None)

    def write(
        self, name: str, content: dict[str, Any], done: Callable[[Exception | None], object]
    ) -> None:
        """Call `done` from the loop when the content is durable, or with the reason why not."""
        if self.store is None:
            done(None)
            return
        self._writing.add(name)
        job = partial(self.store.write, name, msgpack.packb(content), twice=name == JOURNAL)
        self.worker.submit(job, partial(self._written, name, done))

    def keep(self, name: str, content: dict[str, Any]) -> None:
        """Write now or, failing that, after the next write that succeeds."""

        def done(error: Exception | None) -> None:
            if error:
                self._owed[name] = content
            else:
                self._owed.pop(name, None)

        self.write(name, content, done)

    def _written(
        self, name: str, done: Callable[[Exception | None], object], error: Exception | None
    ) -> None:
        self._writing.discard(name)
        self._failures.pop(name, None)
        if error:
            self._failures[name] = getattr(error, "strerror", None) or str(error)
            self._log.warning("save_failed", file=name, reason=str(error))
        done(error)
        for owed in () if error else self._owed.keys() - self._writing:
            self.keep(owed, self._owed[owed])
