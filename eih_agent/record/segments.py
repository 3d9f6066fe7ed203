"""Where a record's blocks go: one file, or a folder of segments that stays within a bound."""

import errno
import os
import time
from collections import deque
from contextlib import suppress
from io import FileIO
from pathlib import Path

from eih_agent.record.format import segment_name, segments_in

_SEGMENTS = 8  # in the bound, so that deleting the oldest loses little
_LARGEST_SEGMENT_BYTES = 8e6
_PAGE_BYTES = 4096
_LEFT_FREE_BYTES = 4 << 20  # for the saved state, which matters more than the record
_SYNC_INTERVAL_S = 10.0


class OneFile:
    """A whole record as a single segment, without a bound."""

    full = False

    def __init__(self, path: Path) -> None:
        self._file = path.open("wb")

    def write(self, block: bytes, has_snapshot: bool) -> None:
        self._file.write(block)

    def close(self) -> None:
        self._file.close()


class Segments:
    """Touches the disk only in `write` and `close`. After either fails, a snapshot must come."""

    def __init__(self, folder: Path, max_bytes: float) -> None:
        self._folder = folder
        self._max_bytes = max_bytes
        self._file: FileIO | None = None
        self._run = self._part = self._size = 0
        self._older: deque[tuple[Path, int]] = deque()
        self._older_bytes = 0
        self._synced_s = 0.0

    @property
    def full(self) -> bool:
        """Whether the next snapshot will begin a new segment."""
        return self._size >= min(self._max_bytes / _SEGMENTS, _LARGEST_SEGMENT_BYTES)

    def write(self, block: bytes, has_snapshot: bool) -> None:
        if has_snapshot and self.full:
            self.close()
        if self._file is None:
            self._list_segments()
        self._make_room(len(block))
        if self._file is None:
            self._file = self._create()
        rest = memoryview(block)
        while rest:
            rest = rest[self._file.write(rest) :]
        self._size += len(block)
        if time.monotonic() >= self._synced_s + _SYNC_INTERVAL_S:
            os.fsync(self._file.fileno())
            self._synced_s = time.monotonic()

    def close(self) -> None:
        file, size, self._file, self._size = self._file, self._size, None, 0
        if file is not None:
            with file:
                if size:
                    os.fsync(file.fileno())
                else:  # or each try on a failing disk would leave a file behind
                    Path(file.name).unlink()

    def _list_segments(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        found = segments_in(self._folder)
        self._run = self._run or (found[-1][0] + 1 if found else 1)
        self._older = deque((path, _on_disk(path.lstat().st_size)) for *_, path in found)
        self._older_bytes = sum(size for _, size in self._older)

    def _make_room(self, size: int) -> None:
        needed = _on_disk(self._size + size)
        if needed > self._max_bytes:
            raise OSError(errno.EFBIG, "record.max_bits is too small for this hub")
        while self._older_bytes + needed > self._max_bytes:
            path, freed = self._older.popleft()
            path.unlink(missing_ok=True)
            self._older_bytes -= freed
        disk = os.statvfs(self._folder)
        if disk.f_blocks and disk.f_bavail * disk.f_frsize < _LEFT_FREE_BYTES + size:
            raise OSError(errno.ENOSPC, "the disk is full, or within 4 MiB of it")
        if self._file and not os.fstat(self._file.fileno()).st_nlink:
            raise OSError(errno.ENOENT, "the segment being written was deleted")

    def _create(self) -> FileIO:
        self._part += 1
        file = FileIO(self._folder / segment_name(self._run, self._part), "x")
        with suppress(OSError):  # some file systems cannot sync a folder
            folder = os.open(self._folder, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        return file


def _on_disk(size: int) -> int:
    return -(-size // _PAGE_BYTES) * _PAGE_BYTES
