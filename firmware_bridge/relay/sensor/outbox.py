"""The files on a sensor: finding them, waiting until they are written, and reading them safely."""

import hashlib
import os
import stat
import time
import zlib
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import structlog

from firmware_bridge.relay.wire import CHUNK_BYTES, MAX_FILE_BYTES, File
from firmware_bridge.throttle import ThrottledLog

_SCAN_S = 0.25
_UNFINISHED = (".part", ".tmp")

Stamp = tuple[int, ...]


class ChangedError(OSError):
    def __init__(self) -> None:
        super().__init__("it changed while it was being sent")


class Source(NamedTuple):
    path: Path
    name: bytes
    size: int
    settled: Stamp | None = None  # of a watched file: the version that had stopped changing


def _stamp(found: os.stat_result) -> Stamp:
    return found.st_size, found.st_mtime_ns, found.st_ctime_ns, found.st_ino


class Outbox:
    """A named file goes under its own name, and a folder's files under their paths inside it."""

    def __init__(self, paths: Sequence[Path], settle_s: float | None = None) -> None:
        """With `settle_s` it keeps watching, and takes what has not changed for so long."""
        self.watching = settle_s is not None
        self.unreadable: dict[Path, str] = {}
        self._paths = paths
        self._settle_s = settle_s or 0.0
        self._scan_s = 0.0
        self._seen: dict[Path, tuple[Stamp, float | None]] = {}  # since when; None once taken
        self._log = ThrottledLog(structlog.get_logger())

    def new(self, now: float) -> list[Source]:
        if now < self._scan_s:
            return []
        before, self._seen = self._seen, {}
        ready = []
        for path, name, found in self._walk():
            stamp, since_s = before.get(path, ((), None))
            if stamp != _stamp(found):
                since_s = now
            if path not in self._seen and since_s is not None and now >= since_s + self._settle_s:
                settled = _stamp(found) if self.watching else None
                ready.append((found.st_mtime_ns, Source(path, name, found.st_size, settled)))
                since_s = None
            self._seen.setdefault(path, (_stamp(found), since_s))
        pause_s = max(_SCAN_S, 10 * (time.monotonic() - now))
        self._scan_s = now + pause_s if self.watching else float("inf")
        return [source for _, source in sorted(ready)]

    def forget(self, path: Path) -> None:
        """Take this file again at a later scan."""
        self._seen.pop(path, None)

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


class Snapshot:
    """An open file as it was when it was hashed. It never hands out a byte of another version."""

    def __init__(self, source: Source, user: str) -> None:
        self.source = source
        self.file: File | None = None  # known once it is hashed
        self._user = user
        self._sha256 = hashlib.sha256()
        self._checksums = array("I")
        self._descriptor = os.open(source.path, os.O_RDONLY | os.O_NONBLOCK)
        found = os.fstat(self._descriptor)
        self._stamp, self._size = source.settled or _stamp(found), found.st_size
        if not stat.S_ISREG(found.st_mode) or found.st_size > MAX_FILE_BYTES:
            self.close()
            raise OSError("only regular files of up to 1 TiB can be sent")

    def close(self) -> None:
        os.close(self._descriptor)

    def hash_more(self) -> None:
        """One chunk further, so that a large file holds nothing else up."""
        data = self._read(len(self._checksums))
        self._sha256.update(data)
        self._checksums.append(zlib.crc32(data))
        if len(self._checksums) * CHUNK_BYTES >= self._size:
            if _stamp(os.fstat(self._descriptor)) != self._stamp:
                raise ChangedError
            self.file = File(self._user, self.source.name, self._size, self._sha256.digest())

    def chunk(self, index: int) -> bytes:
        data = self._read(index)
        if zlib.crc32(data) != self._checksums[index]:
            raise ChangedError
        return data

    def is_current(self) -> bool:
        """Whether the path still holds this version."""
        return self.source.path.exists() and _stamp(self.source.path.stat()) == self._stamp

    def _read(self, index: int) -> bytes:
        length = min(CHUNK_BYTES, self._size - index * CHUNK_BYTES)
        data = os.pread(self._descriptor, length, index * CHUNK_BYTES)
        if len(data) != length:
            raise ChangedError
        return data
