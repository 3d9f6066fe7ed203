"""The data path's messages, version 1: one msgpack map each, the same on both hops."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import msgpack

from firmware_bridge.protocol import ProtocolError, limits
from firmware_bridge.protocol.codec import unpack

VERSION = 1
CHUNK_BYTES = 32 << 10
MAX_NAME_BYTES = 4096
MAX_FILE_BYTES = 1 << 40
CODECS = ("none", "zlib", "bz2", "lzma")


class File(NamedTuple):
    """Two files are the same file if all four fields are equal."""

    user: str
    name: bytes
    size: int
    sha256: bytes

    @property
    def key(self) -> bytes:
        return hashlib.sha256(msgpack.packb(self)).digest()[:16]

    @property
    def chunks(self) -> int:
        """An empty file has one empty chunk."""
        return max(1, -(-self.size // CHUNK_BYTES))

    def length(self, index: int) -> int:
        return min(CHUNK_BYTES, self.size - index * CHUNK_BYTES)


@dataclass(frozen=True, slots=True)
class Offer:
    """Asks how much of a file the hub has."""

    number: int
    file: File


@dataclass(frozen=True, slots=True)
class Chunk:
    number: int
    file: File
    index: int
    codec: str
    data: bytes


@dataclass(frozen=True, slots=True)
class Receipt:
    """Answers the offer or chunk of that number."""

    number: int
    have: int  # chunks of the file that are safe with the receiver
    error: str | None = None  # why the chunk was not taken


@dataclass(frozen=True, slots=True)
class Status:
    """Announces what a sensor has yet to send, and asks for a grant."""

    user: str
    waiting_bytes: int


@dataclass(frozen=True, slots=True)
class Grant:
    """What a sensor may send. Each replaces the one before."""

    waiting_bytes: int  # as the hub now believes
    window_bytes: int  # at most this much without a receipt
    rate_bps: int | None = None
    reason: str | None = None  # why the window is shut


@dataclass(frozen=True, slots=True)
class Denial:
    """A message that will never be accepted."""

    reason: str


Message = Offer | Chunk | Receipt | Status | Grant | Denial

_TYPES: dict[str, type[Message]] = {
    c.__name__.lower(): c for c in (Offer, Chunk, Receipt, Status, Grant, Denial)
}


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value <= limits.MAX_COUNTER


def _is_text(value: Any) -> bool:
    return type(value) is str and len(value) <= limits.MAX_TEXT_CHARS


def _is_file(value: Any) -> bool:
    if type(value) is not list or list(map(type, value)) != [str, bytes, int, bytes]:
        return False
    user, name, size, sha256 = value
    return (
        limits.valid_id(user)
        and 0 < len(name) <= MAX_NAME_BYTES
        and 0 <= size <= MAX_FILE_BYTES
        and len(sha256) == 32
    )


_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    **dict.fromkeys(
        ("number", "index", "have", "waiting_bytes", "window_bytes", "rate_bps"),
        (_is_count, "an integer from 0 to 2^63 - 1"),
    ),
    **dict.fromkeys(("error", "reason"), (_is_text, "text of at most 300 characters")),
    "user": (limits.valid_id, "printable text of 1 to 64 bytes"),
    "file": (_is_file, "[user, a name of 1 to 4096 bytes, a size up to 1 TiB, a SHA-256]"),
    "codec": (lambda value: value in CODECS, f"one of {', '.join(CODECS)}"),
    "data": (lambda value: type(value) is bytes, "binary"),
}


def encode(message: Message) -> bytes:
    values = {field.name: getattr(message, field.name) for field in fields(message)}
    given = {name: value for name, value in values.items() if value is not None}
    frame: bytes = msgpack.packb({"v": VERSION, "type": type(message).__name__.lower()} | given)
    return frame


def decode(frame: bytes) -> Message:
    """Raises ProtocolError for anything but a sound message."""
    given = unpack(frame)
    if type(given.get("v")) is not int or given["v"] != VERSION:
        raise ProtocolError(f"v must be {VERSION}, the version of the relay's protocol")
    kind = given.get("type")
    if type(kind) is not str or kind not in _TYPES:
        raise ProtocolError(f"type must be one of {', '.join(_TYPES)}")
    values: dict[str, Any] = {}
    for field in fields(_TYPES[kind]):
        value, (test, right) = given.get(field.name), _RULES[field.name]
        if not test(value) and not (value is None and field.default is None):
            raise ProtocolError(f"{kind}: {field.name} must be {right}")
        values[field.name] = File._make(given["file"]) if field.name == "file" else value
    message = _TYPES[kind](**values)
    if isinstance(message, Chunk):
        if message.index >= message.file.chunks:
            raise ProtocolError("chunk: index is past the end of the file")
        saved = message.file.length(message.index) - len(message.data)
        if saved < 0 or (saved and message.codec == "none"):
            raise ProtocolError("chunk: data does not fit its place in the file")
    return message
