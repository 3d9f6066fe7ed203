"""A thread for whatever touches a disk, so that the loop never waits for one."""

import queue
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

Done = Callable[[Any], object]  # takes the job's result, or the exception that it raised


class Worker:
    """Runs jobs in order. Poll `fileno()`, and `collect` calls back in the loop's own thread."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._results: deque[object] = deque()
        self._waiting: deque[tuple[float, Done]] = deque()
        self._bell, self._ringer = socket.socketpair()
        # As a daemon, a thread that is stuck on the disk does not hold up the exit.
        threading.Thread(target=self._work, daemon=True).start()

    def fileno(self) -> int:
        return self._bell.fileno()

    @property
    def busy_s(self) -> float:
        """How long the oldest unfinished job has waited."""
        return time.monotonic() - self._waiting[0][0] if self._waiting else 0.0

    def submit(self, job: Callable[[], object], done: Done) -> None:
        self._waiting.append((time.monotonic(), done))
        self._jobs.put(job)

    def collect(self) -> None:
        for _ in self._bell.recv(256):
            self._waiting.popleft()[1](self._results.popleft())

    def finish(self, timeout_s: float) -> bool:
        """Wait for every job, for `timeout_s` at most. Returns whether they are all done."""
        give_up_at = time.monotonic() + timeout_s
        with suppress(TimeoutError):
            while self._waiting and (left_s := give_up_at - time.monotonic()) > 0:
                self._bell.settimeout(left_s)
                self.collect()
        return not self._waiting

    def _work(self) -> None:
        while True:
            try:
                self._results.append(self._jobs.get()())
            except Exception as error:
                self._results.append(error)
            self._ringer.send(b".")
