"""From entries to blocks on disk. In flight a thread does it, and the control loop never waits.

Entries are queued as the objects they are, and encoded later, so they must not change. Once one
is lost, the rest are of no use to a replay, so all are dropped until the next snapshot.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from eih_agent.record import format as form
from eih_agent.record.segments import OneFile, Segments
from eih_agent.settings.fields import settings_of, unbuild
from eih_agent.settings.model import Scenario
from eih_agent.settings.record import Record
from firmware_bridge.protocol.codec import as_map

_BLOCK_BYTES = 256 << 10
_WRITE_INTERVAL_S = 1.0
_RETRY_S = 2.0
_CLOSE_TIMEOUT_S = 0.2
_ENTRIES_PER_TURN = 32
# The queue is measured in rows: one per user in an entry, and a few for the entry itself.
_ROWS_PER_ENTRY = 3
_QUEUE_ROWS = 30_000
_QUEUE_ROWS_PER_USER = 20


class Recorder:
    """Writes in the caller's thread, loses nothing and raises what the disk raises."""

    def __init__(self, store: OneFile | Segments, run: int = 0) -> None:
        self.wants_snapshot = False
        self.error: str | None = None  # why entries are being lost just now
        self._store = store
        self._run = run
        self._queue: deque[tuple[int, bytes, float, Any, int]] = deque()
        self._most_rows = _QUEUE_ROWS
        self._time_s = 0.0
        # Each counter has one thread that writes it, so none needs a lock.
        self._entries = self._rows_in = self._rows_out = self._taken = 0
        self._settings: tuple[Scenario, dict[str, Any]] | None = None

    def add(self, kind: bytes, time_s: float, content: Any, users: int = 0) -> None:
        rows = users + _ROWS_PER_ENTRY
        self._queue.append((self._entries, kind, time_s, content, rows))
        self._entries += 1
        self._rows_in += rows
        self._time_s = time_s
        if self._rows_in - self._rows_out > self._most_rows / 4:
            self._hurry()

    def add_snapshot(self, time_s: float, scenario: Scenario, state: bytes | None) -> None:
        self.wants_snapshot = False
        self._most_rows = _QUEUE_ROWS + _QUEUE_ROWS_PER_USER * len(scenario.users)
        self.add(form.SNAPSHOT, time_s, (scenario, state), 4 * len(scenario.users))

    def skip(self, error: Exception) -> None:
        """An entry could not be made."""
        raise error

    def close(self) -> None:
        self.add(form.STOP, self._time_s, {})
        self._finish()

    def _finish(self) -> None:
        try:
            self._write_queue()
        finally:
            self._store.close()

    def _hurry(self) -> None:
        self._write_queue()

    def _write_queue(self) -> None:
        for first, entries in self._batches():
            block = form.pack_block(self._run, first, entries)
            self._store.write(block, has_snapshot=entries[0].startswith(form.SNAPSHOT))
            self._wrote(len(entries))
        if self._store.full:
            self.wants_snapshot = True

    def _batches(self) -> Iterator[tuple[int, list[bytes]]]:
        """What is queued now, encoded, and cut so that each snapshot begins a block."""
        first, size, entries = 0, 0, list[bytes]()
        for _ in range(len(self._queue)):
            if entries and (size > _BLOCK_BYTES or self._queue[0][1] == form.SNAPSHOT):
                yield first, entries
                size, entries = 0, []
            number, kind, time_s, content = self._take()
            first = first if entries else number
            entries.append(form.pack_entry(kind, time_s, form.pack(self._as_map(kind, content))))
            size += len(entries[-1])
        if entries:
            yield first, entries

    def _take(self) -> tuple[int, bytes, float, Any]:
        number, kind, time_s, content, rows = self._queue.popleft()
        self._rows_out += rows
        self._taken += 1
        return number, kind, time_s, content

    def _wrote(self, entries: int) -> None:
        """A block is with the operating system."""

    def _as_map(self, kind: bytes, content: Any) -> Any:
        if kind == form.MESSAGE or (kind == form.SCHEDULE and content):
            return as_map(content)
        if kind == form.SNAPSHOT:
            return {"settings": self._tables(content[0]), "state": content[1]}
        return {"settings": self._tables(content)} if kind == form.SETTINGS else content

    def _tables(self, scenario: Scenario) -> dict[str, Any]:
        """Only what the controller reads, so that no key, path or address is recorded."""
        if self._settings is None or self._settings[0] is not scenario:
            tables: dict[str, Any] = {"user": [unbuild(user) for user in scenario.users]}
            for name in "hub", "radio", "control":  # with defaults, which a release may change
                table = getattr(scenario, name)
                declared: type = type(table)
                tables[name] = {key: getattr(table, key) for key in settings_of(declared)}
            self._settings = scenario, tables
        return self._settings[1]


class BackgroundRecorder(Recorder):
    """Never waits and never raises: what the disk cannot take is dropped and counted."""

    def __init__(self, store: Segments) -> None:
        super().__init__(store, run=int.from_bytes(os.urandom(4)))
        self._dropping = False  # the control loop's own
        self._dropped = self._overflows = 0
        self._discarding = False  # the thread's own
        self._written = self._discarded = self._failures = 0
        self._retry_s = 0.0
        self._closing = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="recorder", daemon=True)
        self._thread.start()

    def counts(self) -> dict[str, int]:
        """Since the start, for the status."""
        return {
            "record_entries": self._written,
            "record_lost_entries": self._dropped + self._discarded,
            "record_gaps": self._overflows + self._failures,
        }

    def add(self, kind: bytes, time_s: float, content: Any, users: int = 0) -> None:
        if self._rows_in - self._rows_out > self._most_rows:
            self._drop("the disk does not keep up")
        elif self._dropping and kind != form.SNAPSHOT:
            self._entries += 1
            self._dropped += 1
        else:
            self._dropping = False
            super().add(kind, time_s, content, users)

    def skip(self, error: Exception) -> None:
        self._drop(repr(error))

    def _drop(self, reason: str) -> None:
        self._entries += 1
        self._dropped += 1
        self._overflows += not self._dropping
        self._dropping, self.error = True, reason

    def _finish(self) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join(_CLOSE_TIMEOUT_S)

    def _hurry(self) -> None:
        if not self._wake.is_set():
            self._wake.set()

    def _serve(self) -> None:
        closing = False
        while not closing:
            self._wake.wait(_WRITE_INTERVAL_S)
            self._wake.clear()
            closing = self._closing
            while self._discarding and self._queue and self._queue[0][1] != form.SNAPSHOT:
                self._take()
                self._discarded += 1
            if not self._discarding or (self._queue and self._queue[0][1] == form.SNAPSHOT):
                self._try_to_write()
            if (self._discarding or self._dropping) and time.monotonic() >= self._retry_s:
                self.wants_snapshot = True
        with suppress(OSError):
            self._store.close()

    def _try_to_write(self) -> None:
        try:
            self._write_queue()
        except Exception as error:  # whatever it is, the hub must fly on
            self._failures += not self._discarding
            self._discarding, self._discarded = True, self._taken - self._written
            self._retry_s = time.monotonic() + _RETRY_S
            self.error = getattr(error, "strerror", None) or repr(error)
            with suppress(OSError):
                self._store.close()

    def _take(self) -> tuple[int, bytes, float, Any]:
        if not self._taken % _ENTRIES_PER_TURN:
            time.sleep(0)  # hands over the interpreter, which the loop would wait 5 ms for
        return super()._take()

    def _wrote(self, entries: int) -> None:
        self._written += entries
        self._discarding = False
        if not self._dropping:
            self.error = None


def open_recorder(settings: Record, state_dir: Path | None) -> BackgroundRecorder | None:
    """The recorder that the settings ask for, if any. This touches no disk."""
    folder = settings.folder or (state_dir and state_dir / "record")
    if not settings.enabled or folder is None:
        return None
    return BackgroundRecorder(Segments(folder, settings.max_bits / 8))
