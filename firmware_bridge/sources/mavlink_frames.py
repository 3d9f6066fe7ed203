"""Sound MAVLink 1 and 2 frames out of a damaged stream or a .tlog.

pymavlink's own parser believes a damaged length, and so loses the frames behind it. This one
moves on by one byte unless a checksum has proved the length.
"""

import io
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from pymavlink.dialects.v20 import common

from firmware_bridge.sources.reading import Account

_START = re.compile(rb"\xfe.{5}|\xfd.[\x00\x01].{7}", re.DOTALL)
_LONGEST_HEADER = common.HEADER_LEN_V2
_CHECKSUM_BYTES = 2
_STAMP_BYTES = 8  # A .tlog puts the time in microseconds ahead of each frame.


class Frame(NamedTuple):
    stamp_s: float | None
    message_id: int
    data: bytes


def frames(file: io.BufferedReader, account: Account) -> Iterator[Frame]:
    """The frames of the common dialect. Others cannot be checked, and are passed over."""
    data = b""
    at = 0
    sound_end = 0  # of the last sound frame
    excused = _STAMP_BYTES  # Up to here a false start is part of a stamp or of another frame.
    stamped = False
    for chunk in chain(iter(lambda: file.read1(1 << 16), b""), [b""]):
        data += chunk
        while header := _START.search(data, at):
            start = header.start()
            message_id, checksum_at, end = _measure(header[0], start)
            kind = common.mavlink_map.get(message_id)
            # Version 1 has no extensions, so it cannot be longer than we know it to be.
            fits = kind and (data[start] == 0xFD or data[start + 1] <= kind.unpacker.size)
            if fits and end > len(data) and chunk:
                at = start
                break
            if fits and end <= len(data) and _adds_up(data, start, checksum_at, kind.crc_extra):
                if start - sound_end in (0, _STAMP_BYTES):
                    stamped = start > sound_end
                stamp = data[start - _STAMP_BYTES : start]
                stamp_s = int.from_bytes(stamp) / 1e6 if stamped else None
                yield Frame(stamp_s, message_id, data[start:end])
                at = sound_end = end
                excused = end + stamped * _STAMP_BYTES
                continue
            if start >= excused:
                excused = end + stamped * _STAMP_BYTES
                if kind:
                    account.skip("damaged frame")
            at = start + 1
        else:
            at = max(at, len(data) - _LONGEST_HEADER)
        done = max(0, at - _STAMP_BYTES)
        data, at, sound_end, excused = data[done:], at - done, sound_end - done, excused - done


def _measure(header: bytes, start: int) -> tuple[int, int, int]:
    """A frame's message id, the place of its checksum, and its end."""
    checksum_at = start + len(header) + header[1]
    if header[0] == common.PROTOCOL_MARKER_V1:
        return header[5], checksum_at, checksum_at + _CHECKSUM_BYTES
    signature = common.MAVLINK_SIGNATURE_BLOCK_LEN * (header[2] & common.MAVLINK_IFLAG_SIGNED)
    end = checksum_at + _CHECKSUM_BYTES + signature
    return int.from_bytes(header[7:], "little"), checksum_at, end


def _adds_up(data: bytes, start: int, checksum_at: int, extra: int) -> bool:
    stated = int.from_bytes(data[checksum_at : checksum_at + _CHECKSUM_BYTES], "little")
    return bool(common.x25crc(data[start + 1 : checksum_at] + bytes([extra])).crc == stated)
