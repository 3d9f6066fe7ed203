"""Compressing one chunk, and inflating it again within a bound."""

import bz2
import lzma
import time
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

from firmware_bridge.relay.wire import CHUNK_BYTES

# A dictionary larger than a chunk gains nothing, and takes longer to set up than the chunk to pack.
_LZMA: dict[str, Any] = {
    "format": lzma.FORMAT_RAW,
    "filters": [{"id": lzma.FILTER_LZMA2, "preset": 6, "dict_size": CHUNK_BYTES}],
}
_PACK: dict[str, Callable[[bytes], bytes]] = {
    "none": bytes,
    "zlib": zlib.compress,
    "bz2": lambda data: bz2.compress(data, 1),
    "lzma": lambda data: lzma.compress(data, **_LZMA),
}
_UNPACKERS: dict[str, Callable[[], Any]] = {
    "zlib": zlib.decompressobj,
    "bz2": bz2.BZ2Decompressor,
    "lzma": lambda: lzma.LZMADecompressor(**_LZMA),
}


class Packed(NamedTuple):
    codec: str
    data: bytes
    cpu_s: float


def pack(codec: str, raw: bytes) -> Packed:
    """One chunk, compressed if that makes it smaller."""
    began_s = time.thread_time()
    try:
        data = _PACK[codec](raw)
    except (MemoryError, zlib.error, lzma.LZMAError):
        data = raw
    cpu_s = time.thread_time() - began_s
    return Packed(codec, data, cpu_s) if len(data) < len(raw) else Packed("none", raw, cpu_s)


def unpack(codec: str, data: bytes, length: int) -> bytes | None:
    """The chunk's `length` bytes, or None if it is damaged. Never inflates more than that."""
    if codec != "none":
        try:
            data = _UNPACKERS[codec]().decompress(data, length + 1)
        except (OSError, EOFError, zlib.error, lzma.LZMAError):
            return None
    return data if len(data) == length else None
