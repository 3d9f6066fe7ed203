"""Reading a flight record: a block at a time, past any damage, and saying what is missing."""

import math
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgpack

from eih_agent.errors import InputError
from eih_agent.record import format as form
from firmware_bridge.protocol.limits import MAX_USERS

_PREFIX_BYTES = len(form.MARKER) + 4
_SEARCH_BYTES = 4096
_MOST_VALUES = 1_000_000  # in one entry; a snapshot of MAX_USERS needs a third of it
_LATEST_S = 1e15
_LOSSES_LISTED = 100


class Entry(NamedTuple):
    kind: bytes
    time_s: float
    packed: bytes
    path: Path
    run: int  # counts the starts of the agent that were read, from 1
    after_break: bool  # what came just before it is not in the record

    @contextmanager
    def opened(self) -> Iterator[dict[str, Any]]:
        """Its map. Whatever the caller cannot make sense of in there becomes an InputError."""
        try:
            yield unpack(self.packed)
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            raise InputError(
                f"{self.path}: the entry at {self.time_s:g} s passes its checksum but is not as "
                f"eih writes it ({type(error).__name__}: {str(error)[:200]})"
            ) from None


@dataclass
class Loss:
    """A hole in a record. What cannot be known of it is None."""

    segment: str
    from_s: float | None
    to_s: float | None = None
    entries: int | None = None
    damaged_bytes: int = 0

    def __str__(self) -> str:
        what = {None: "whatever came", 1: "1 entry"}.get(
            self.entries
        ) or f"{self.entries:,} entries"
        if self.from_s is not None and self.to_s is not None:
            what += f" between {self.from_s:.2f} s and {self.to_s:.2f} s"
        elif self.from_s is not None:
            what += f" after {self.from_s:.2f} s"
        elif self.to_s is not None:
            what += f" before {self.to_s:.2f} s"
        if not self.damaged_bytes:
            return f"{self.segment}: {what} (not written, or in a segment that is gone)"
        cost = "nothing" if self.entries == 0 else what
        return f"{self.segment}: {self.damaged_bytes:,} unreadable bytes cost {cost}"


class _Block(NamedTuple):
    run: int
    first: int
    entries: bytes


def is_record(path: Path) -> bool:
    if path.is_dir() or path.suffix == form.SUFFIX:
        return True
    if not path.is_file():  # a pipe must not be read twice
        return False
    with path.open("rb") as file:
        return file.read(len(form.MARKER)) == form.MARKER


class Record:
    """Folders and segments, read in the order given. Each pass fills in `losses` anew."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._name = ", ".join(map(str, paths))
        self.segments = [segment for path in paths for segment in _segments_of(path)]
        self.losses: list[Loss] = []  # only the first hundred
        self.loss_count = 0

    def __iter__(self) -> Iterator[Entry]:
        self.losses, self.loss_count = [], 0
        run_id, runs, expected = None, 0, 0
        time_s: float | None = None
        loss: Loss | None = None
        for path in self.segments:
            for block in _read_segment(path):
                if isinstance(block, int):
                    loss = loss or self._note(Loss(path.name, time_s))
                    loss.damaged_bytes += block
                    continue
                restarted = block.run != run_id or block.first < expected
                broken = restarted or block.first > expected
                if restarted:
                    run_id, runs, loss = block.run, runs + 1, loss if time_s is None else None
                elif broken or loss:
                    loss = loss or self._note(Loss(path.name, time_s))
                    loss.entries = block.first - expected
                expected = block.first
                for kind, time_s, packed in _split(block.entries, path):
                    if loss:
                        loss.to_s, loss = time_s, None
                    yield Entry(kind, time_s, packed, path, runs, broken)
                    expected, broken = expected + 1, False
        if time_s is None:
            raise InputError(f"{self._name}: not a flight record, or none of it can be read")

    def _note(self, loss: Loss) -> Loss:
        self.loss_count += 1
        if len(self.losses) < _LOSSES_LISTED:
            self.losses.append(loss)
        return loss

    def describe_losses(self, most: int) -> list[str]:
        more = self.loss_count - most
        return [*map(str, self.losses[:most]), *[f"and {more:,} more holes"] * (more > 0)]


def unpack(packed: bytes) -> dict[str, Any]:
    """A map from outside, which may not unfold into more memory than a real one."""
    values = 0

    def count(container: Any) -> Any:
        nonlocal values
        values += 4 + len(container)
        if values > _MOST_VALUES:
            raise ValueError(f"it holds more than {_MOST_VALUES:,} values")
        return container

    content = msgpack.unpackb(
        packed, list_hook=count, object_hook=count, max_array_len=MAX_USERS, max_map_len=1000
    )
    if not isinstance(content, dict):
        raise ValueError("it is not a map")
    return content


def _segments_of(path: Path) -> list[Path]:
    try:
        if not path.is_dir():
            path.stat()
            if not path.is_file():
                raise InputError(f"{path}: a flight record must be a file or a folder")
            return [path]
        for folder in path, path / "record":  # the latter if given the agent's state_dir
            if folder.is_dir() and (found := form.segments_in(folder)):
                return [segment for *_, segment in found if segment.is_file()]
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    raise InputError(f"{path}: holds no flight record (files like {form.segment_name(1, 1)})")


def _read_segment(path: Path) -> Iterator[_Block | int]:
    """Sound blocks, and the size of each stretch that is not one."""
    try:
        with path.open("rb") as file:
            at, end = 0, os.fstat(file.fileno()).st_size
            while at < end:
                file.seek(at)
                block = _read_block(file, path)
                yield block or max(1, file.tell() - at)
                at = max(at + 1, file.tell())
    except FileNotFoundError:
        return  # a running agent has deleted its oldest
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None


def _read_block(file: BinaryIO, path: Path) -> _Block | None:
    """Leaves the file where the next block may begin."""
    start = file.tell()
    prefix, header = file.read(_PREFIX_BYTES), file.read(form.HEADER.size)
    if len(header) < form.HEADER.size or prefix != form.MARKER + form.checksum(header):
        file.seek(start + 1)
        ahead = file.read(_SEARCH_BYTES)
        if (found := ahead.find(form.MARKER)) >= 0:
            file.seek(start + 1 + found)
        elif len(ahead) == _SEARCH_BYTES:  # a marker may lie across the edge
            file.seek(-len(form.MARKER), os.SEEK_CUR)
        return None
    version, run, first, size, crc = form.HEADER.unpack(header)
    if version != form.VERSION:
        raise InputError(
            f"{path}: a record of format {version}, and this release reads {form.VERSION}; "
            "use a newer eih"
        )
    body = file.read(min(size, form.MAX_BLOCK_BYTES))
    if zlib.crc32(body) != crc:
        return None
    inflater = zlib.decompressobj()
    try:
        entries = inflater.decompress(body, form.MAX_BLOCK_BYTES)
    except zlib.error:
        return None
    return _Block(run, first, entries) if inflater.eof else None


def _split(entries: bytes, path: Path) -> Iterator[tuple[bytes, float, bytes]]:
    at = 0
    while at < len(entries):
        start = at + form.ENTRY.size
        whole = start <= len(entries)
        kind, time_s, size = form.ENTRY.unpack_from(entries, at) if whole else (b"", math.nan, 0)
        at = start + size
        if at > len(entries) or not abs(time_s) < _LATEST_S:
            raise InputError(f"{path}: a block passes its checksum but is not as eih writes it")
        yield kind, time_s, entries[start:at]
