"""The frames on the serial line, version 1. No I/O; docs/integrating/serial.md gives the layout."""

import struct
import zlib
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from firmware_bridge.drivers.driver import DriverError
from firmware_bridge.protocol import Schedule, fallback

VERSION = 1
MAX_USERS = 255
MAX_U32 = 2**32 - 1
MAX_LEASE_MS = 2**31 - 1  # half the firmware clock's range, so that it may wrap
KINDS = ("snr_db", "mean_snr_db", "log_mean_snr_db", "rssi_dbm", "cqi", "cqi_256qam")

_HEAD = struct.Struct("<II")  # sequence, lease
_TABLE = struct.Struct("<IB")  # the band, and how many users
_USER = struct.Struct("<II IIB IIB")  # node, cap, then the share and the fallback share
_ACK = struct.Struct("<IBB")
_STATUS = struct.Struct("<IB")
_SAMPLE = struct.Struct("<Ih")
_LONGEST_FRAME = 8192


class Type(IntEnum):
    SCHEDULE = 0x01
    RELEASE = 0x02
    ACK = 0x81
    STATUS = 0x82
    CHANNEL = 0x83


class FrameError(ValueError):
    """Bytes between two zeros are not a frame that we can use."""


class Ack(NamedTuple):
    sequence: int
    result: int
    detail: int


class Status(NamedTuple):
    sequence: int  # of the schedule in force, or 0
    fallen_back: bool


class Samples(NamedTuple):
    kind: str
    nodes: list[int]
    values: list[float]


Message = Ack | Status | Samples


def cobs_encode(data: bytes) -> bytes:
    encoded = bytearray()
    runs = data.split(b"\0")
    for number, run in enumerate(runs, 1):
        full, rest = divmod(len(run), 254)
        for start in range(0, full * 254, 254):
            encoded += b"\xff" + run[start : start + 254]
        if rest or not full or number < len(runs):
            encoded += bytes([rest + 1]) + run[full * 254 :]
    return bytes(encoded)


def cobs_decode(encoded: bytes) -> bytes:
    data = bytearray()
    at = 0
    while at < len(encoded):
        code = encoded[at]
        if not code or at + code > len(encoded):
            raise FrameError("a COBS block is cut short")
        data += encoded[at + 1 : at + code]
        at += code
        if code < 0xFF and at < len(encoded):
            data.append(0)
    return bytes(data)


def frame(kind: int, payload: bytes) -> bytes:
    """The zero in front ends whatever noise came before."""
    body = bytes([VERSION, kind]) + payload
    return b"\0" + cobs_encode(body + zlib.crc32(body).to_bytes(4, "little")) + b"\0"


def schedule_frame(sequence: int, lease_s: float, table: bytes) -> bytes:
    lease_ms = min(max(0, int(lease_s * 1000)), MAX_LEASE_MS)
    return frame(Type.SCHEDULE, _HEAD.pack(sequence, lease_ms) + table)


def release_frame(sequence: int) -> bytes:
    return frame(Type.RELEASE, sequence.to_bytes(4, "little"))


def share_table(schedule: Schedule, nodes: Sequence[int]) -> bytes:
    """The radio's part of a schedule and of its fallback, rounded down."""
    if len(nodes) > MAX_USERS:
        raise DriverError(f"a frame holds {MAX_USERS} users, and the schedule has {len(nodes)}")
    if schedule.hub_bandwidth_hz > MAX_U32:
        raise DriverError(f"a frame holds a band of up to {MAX_U32:,} Hz")
    band_hz = int(schedule.hub_bandwidth_hz)
    caps = [int(min(cap, band_hz)) for cap in schedule.max_bandwidth_hz or [band_hz] * len(nodes)]
    now, later = _shares(schedule, caps, band_hz), _shares(fallback(schedule), caps, band_hz)
    return _TABLE.pack(band_hz, len(nodes)) + b"".join(
        _USER.pack(node, caps[index], *now[index], *later[index])
        for index, node in enumerate(nodes)
    )


def _shares(schedule: Schedule, caps: list[int], band_hz: int) -> list[tuple[int, int, int]]:
    ranks = {index: rank for rank, index in enumerate(schedule.lend_bandwidth, 1)}
    shares = []
    for index, cap_hz in enumerate(caps):
        # A valid schedule may pass the band by a part in 1e9, and the firmware allows nothing.
        hertz = min(int(schedule.bandwidth_hz[index]), cap_hz, band_hz)
        band_hz -= hertz
        shares.append((hertz, int(min(schedule.access_bps[index], MAX_U32)), ranks.get(index, 0)))
    return shares


def parse(encoded: bytes) -> Message:
    """One frame from the firmware, without its zeros."""
    data = cobs_decode(encoded)
    if len(data) < 6 or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise FrameError("the CRC is wrong")
    version, kind, payload = data[0], data[1], data[2:-4]
    if version != VERSION:
        raise FrameError(f"the firmware speaks version {version}, and this driver {VERSION}")
    if kind == Type.ACK and len(payload) == _ACK.size:
        return Ack(*_ACK.unpack(payload))
    if kind == Type.STATUS and len(payload) == _STATUS.size:
        sequence, fallen_back = _STATUS.unpack(payload)
        return Status(sequence, bool(fallen_back))
    if kind == Type.CHANNEL and len(payload) % _SAMPLE.size == 1 and payload[0] < len(KINDS):
        samples = list(_SAMPLE.iter_unpack(payload[1:]))
        return Samples(KINDS[payload[0]], [s[0] for s in samples], [s[1] / 100 for s in samples])
    raise FrameError(f"no frame of type {kind:#04x} has these {len(payload)} bytes")


class Reader:
    """Cuts a stream into frames, in bounded memory."""

    def __init__(self) -> None:
        self._partial = b""

    def feed(self, data: bytes) -> list[Message | FrameError]:
        *whole, partial = (self._partial + data).split(b"\0")
        self._partial = partial[:_LONGEST_FRAME]
        found: list[Message | FrameError] = []
        for encoded in filter(None, whole):
            try:
                found.append(parse(encoded))
            except FrameError as error:
                found.append(error)
        return found
