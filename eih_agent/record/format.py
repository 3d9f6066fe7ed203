"""The bytes of a flight record, version 1.

A segment is a run of blocks. Each is checked and compressed by itself, so damage costs only the
blocks that it touches. A block holds entries with consecutive numbers, so a reader can count what
is missing. All numbers are little-endian.

    block   "EIHR", CRC-32 of the header, header, the entries under zlib
    header  version u8, run u32, first entry's number u64, size u32, CRC-32 of what follows u32
    entry   kind u8, time f64, size u32, one msgpack map
"""

import re
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgpack

VERSION = 1
MARKER = b"EIHR"
SUFFIX = ".eihrec"
HEADER = struct.Struct("<BIQII")
ENTRY = struct.Struct("<cdI")
MAX_BLOCK_BYTES = 32 << 20

# What the controller was given.
SNAPSHOT = b"S"  # settings, and the state to carry on from
SETTINGS = b"C"
EPOCH = b"N"
MESSAGE = b"M"
# What it made of that.
SCHEDULE = b"D"  # empty if the planner failed before it had made any
EVENT = b"E"
VIEW = b"V"  # what it believed, which is drawn without running it
STOP = b"Z"

# A view's `table` is these rows of float32, each with a value per user.
VIEW_ROWS = (
    "waiting_bits",
    "raw_bits",
    "output_bits",
    "received_bits",
    "sent_bits",
    "reported_efficiency",  # the latest sample, or NaN if none is recent
    "mean_efficiency",
)

_SEGMENT_NAME = re.compile(rf"([0-9]+)-([0-9]+)\{SUFFIX}")


def pack(value: object) -> bytes:
    packed: bytes = msgpack.packb(value, default=_plain, unicode_errors="backslashreplace")
    return packed


def pack_entry(kind: bytes, time_s: float, content: bytes) -> bytes:
    return ENTRY.pack(kind, time_s, len(content)) + content


def pack_block(run: int, first: int, entries: Iterable[bytes]) -> bytes:
    plain = b"".join(entries)
    if len(plain) > MAX_BLOCK_BYTES:
        raise ValueError(f"an entry is over the limit of {MAX_BLOCK_BYTES >> 20} MiB")
    body = zlib.compress(plain, 3)
    header = HEADER.pack(VERSION, run, first, len(body), zlib.crc32(body))
    return MARKER + checksum(header) + header + body


def checksum(header: bytes) -> bytes:
    return zlib.crc32(header).to_bytes(4, "little")


def segment_name(run: int, part: int) -> str:
    return f"{run:06}-{part:06}{SUFFIX}"


def segments_in(folder: Path) -> list[tuple[int, int, Path]]:
    """Each segment's run, part and path, oldest first. No clock has a say in the order."""
    named = ((_SEGMENT_NAME.fullmatch(path.name), path) for path in folder.iterdir())
    return sorted((int(name[1]), int(name[2]), path) for name, path in named if name)


def _plain(value: Any) -> Any:
    return value.tolist()  # numpy's arrays and scalars, which msgpack refuses
