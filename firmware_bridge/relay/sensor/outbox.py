"""The files on a sensor: finding them, and waiting until they are written.

| A watched file that is                   | Goes                                             |
|------------------------------------------|--------------------------------------------------|
| closed, and has been still for a while   | whole                                            |
| open or changing, and is a log           | now and then, up to the end of its last line     |
| open or changing, and anything else      | later                                            |
"""

import math
import os
import stat
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

import structlog

from firmware_bridge.relay.sensor.snapshot import Source, Stamp, open_file, stamp_of
from firmware_bridge.relay.sensor.writers import closed
from firmware_bridge.throttle import ThrottledLog

_SCAN_S = 0.25
_LOG_EVERY_S = 5.0
_LOOKED_AT_BYTES = 1 << 16
_UNFINISHED = (".part", ".tmp")


@dataclass(slots=True)
class _Seen:
    stamp: Stamp
    changed_s: float
    unsent_since_s: float  # infinite once this version is taken for good
    logged: Stamp = ()  # the version that last went as a log


class Outbox:
    """A named file goes under its own name, and a folder's files under their paths inside it."""

    def __init__(
        self,
        paths: Sequence[Path],
        settle_s: float | None = None,
        urgent: Sequence[str] = (),
        logs: Sequence[str] = (),
    ) -> None:
        """With `settle_s` it keeps watching. `urgent` and `logs` are patterns of names."""
        self.watching = settle_s is not None
        self.unreadable: dict[Path, str] = {}
        self._paths, self._urgent, self._logs = paths, urgent, logs
        self._settle_s = settle_s or 0.0
        self._scan_s = 0.0
        self._seen: dict[Path, _Seen] = {}
        self._log = ThrottledLog(structlog.get_logger())

    def new(self, now: float) -> list[Source]:
        if now < self._scan_s:
            return []
        before, self._seen = self._seen, {}
        ready = []
        for path, name, found in self._walk():
            if path in self._seen:
                continue
            stamp = stamp_of(found)
            seen = self._seen[path] = before.get(path) or _Seen(stamp, now, now)
            if seen.stamp != stamp:
                seen.stamp, seen.changed_s = stamp, now
                seen.unsent_since_s = min(seen.unsent_since_s, now)
            if seen.unsent_since_s < math.inf:
                source = Source(path, name, found.st_size, urgent=_matches(name, self._urgent))
                if taken := self._take(source, seen, now) if self.watching else source:
                    ready.append((found.st_mtime_ns, taken))
        pause_s = max(_SCAN_S, 10 * (time.monotonic() - now))
        self._scan_s = now + pause_s if self.watching else math.inf
        return [source for _, source in sorted(ready, key=lambda pair: (pair[0], pair[1].path))]

    def forget(self, path: Path) -> None:
        """Take this file again at a later scan."""
        self._seen.pop(path, None)

    def as_log(self, source: Source) -> Source | None:
        """What is complete of a file that is being written, if it is text or named as a log."""
        with suppress(OSError), os.fdopen(open_file(source.path), "rb") as file:
            start, size = file.read(_LOOKED_AT_BYTES), file.seek(0, os.SEEK_END)
            if not _matches(source.name, self._logs):
                first = file.seek(max(0, size - _LOOKED_AT_BYTES))
                end = file.read(size - first)
                if b"\0" in start or b"\0" in end or b"\n" not in end:
                    return None
                size = first + end.rindex(b"\n") + 1
            return source._replace(size=size, growing=True) if size else None
        return None

    def _take(self, source: Source, seen: _Seen, now: float) -> Source | None:
        if still := now >= seen.changed_s + self._settle_s:
            with closed(source.path) as free:
                if free:
                    seen.unsent_since_s = math.inf
                    return source._replace(settled=seen.stamp)
        due = still or now >= seen.unsent_since_s + max(self._settle_s, _LOG_EVERY_S)
        if not due or seen.logged == seen.stamp:
            return None
        seen.logged, seen.unsent_since_s = seen.stamp, now
        return self.as_log(source)

    def _walk(self) -> Iterator[tuple[Path, bytes, os.stat_result]]:
        todo = [(path, b"") for path in self._paths]
        while todo:
            path, name = todo.pop()
            try:
                found = path.lstat() if name else path.stat()  # only a named link is followed
                if stat.S_ISREG(found.st_mode):
                    yield path, name or os.fsencode(path.name), found
                elif not stat.S_ISDIR(found.st_mode):
                    self._log.warning("skipped_link_or_device", path=str(path))
                else:
                    prefix = name + b"/" if name else b""
                    inside = filter(self._is_wanted, path.iterdir())
                    todo += [(child, prefix + os.fsencode(child.name)) for child in inside]
            except OSError as error:
                self._log.warning("cannot_read", path=str(path), reason=error.strerror)
                if not self.watching:
                    self.unreadable[path] = error.strerror or str(error)

    def _is_wanted(self, path: Path) -> bool:
        """Programs write under such names, and rename the file when it is whole."""
        return not (self.watching and (path.name.startswith(".") or path.suffix in _UNFINISHED))


def _matches(name: bytes, patterns: Sequence[str]) -> bool:
    path = os.fsdecode(name)
    return any(fnmatch(path, p) or fnmatch(path.rpartition("/")[2], p) for p in patterns)
