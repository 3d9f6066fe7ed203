"""The ground link's frames: one msgpack map each, deflated when that makes it shorter."""

import zlib
from typing import Any

import msgpack

from firmware_bridge.protocol import ProtocolError
from firmware_bridge.protocol.limits import MAX_MESSAGE_BYTES, MAX_USERS

Message = dict[str, Any]

VERSION = 1
MAX_PAGE_USERS = 500
MAX_INFLATED_BYTES = 4 << 20
_MAX_CONTAINERS = 3 * MAX_USERS
_DEFLATED = b"\x78"  # how a zlib stream begins, and no msgpack map does


def pack(message: Message) -> bytes:
    try:
        plain: bytes = msgpack.packb({"v": VERSION, **message})
    except (TypeError, ValueError, OverflowError) as error:
        raise ProtocolError(f"a message cannot carry that value: {error}") from None
    return plain


def deflate(plain: bytes, base: bytes = b"") -> bytes:
    """The frame for a packed message. What it repeats of `base` costs next to nothing."""
    deflater = zlib.compressobj(zdict=base) if base else zlib.compressobj()
    frame = min(plain, deflater.compress(plain) + deflater.flush(), key=len)
    if len(frame) > MAX_MESSAGE_BYTES or len(plain) > MAX_INFLATED_BYTES:
        raise _too_large(len(plain))
    return frame


def inflate(frame: bytes, base: bytes = b"") -> bytes:
    if len(frame) > MAX_MESSAGE_BYTES:
        raise _too_large(len(frame))
    if not frame.startswith(_DEFLATED):
        return frame
    inflater = zlib.decompressobj(zdict=base)
    try:
        plain = inflater.decompress(frame, MAX_INFLATED_BYTES + 1)
    except zlib.error:
        raise ProtocolError("a message is not a valid zlib stream") from None
    if len(plain) > MAX_INFLATED_BYTES:
        raise _too_large(len(plain))
    if not inflater.eof:
        raise ProtocolError("a message's zlib stream is cut short")
    return plain


def unpack(plain: bytes) -> Message:
    room = _MAX_CONTAINERS

    def counted(container: Any) -> Any:
        nonlocal room
        if (room := room - 1) < 0:
            raise ValueError
        return container

    try:
        message = msgpack.unpackb(
            plain, list_hook=counted, object_hook=counted, max_array_len=MAX_USERS
        )
    except (ValueError, TypeError, OverflowError):
        message = None
    if not isinstance(message, dict):
        raise ProtocolError(
            f"a message must be one msgpack map with text keys, at most {_MAX_CONTAINERS:,} "
            f"arrays and maps, and at most {MAX_USERS:,} entries in an array"
        )
    if message.pop("v", None) != VERSION:
        raise ProtocolError(f"v must be {VERSION}, the version of the ground protocol")
    return message


def _too_large(size: int) -> ProtocolError:
    return ProtocolError(
        f"a message of {size:,} bytes is over the limit of 1 MiB, or 4 MiB before deflating"
    )
