"""Each station's signal, from the output of `iw dev DEVICE station dump`, once or repeated."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

from firmware_bridge.logs.text import Lines
from firmware_bridge.protocol import Channel
from firmware_bridge.protocol.limits import MAX_USERS
from firmware_bridge.sources.reading import TOO_LONG, Account, Reading, Times

_GONE_AFTER_MS = 30_000  # A station that left stays listed for minutes, with its last signal.
_WEAKEST_DBM = -127  # -128 is the bottom of the driver's byte
_STATION = re.compile(r"\bStation\s+((?:[0-9a-f]{2}:){5}[0-9a-f]{2})\b", re.IGNORECASE)
# Only a prefix may stand before a name: `last ack signal` and `signal avg` are other things.
_FIELD = re.compile(
    r"(?:^|[]:|>0-9])\s*+(?P<name>signal|inactive time|rx packets|current time):"
    r"\s*+(?P<number>-?[0-9]{1,20})[^\S\n]*+(?:\[[^]]{0,80}\]\s*+)?(?:dBm|ms|\n)"
)


@dataclass
class _Station:
    address: str
    time_s: float | None
    inactive_ms: int = 0
    packets: int | None = None
    signal_dbm: int | None = None


def read_iw(
    file: io.BufferedReader, account: Account, live: bool = False, noise_dbm: float | None = None
) -> Iterator[Reading]:
    last_frames: dict[str, tuple[int | None, int]] = {}
    for station in _stations(Lines(file, lambda: account.skip(TOO_LONG)), live):
        account.recognised = True
        signal_dbm = station.signal_dbm
        if signal_dbm is None or not _WEAKEST_DBM <= signal_dbm < 0:
            account.skip("no signal, or an impossible one")
        elif not 0 <= station.inactive_ms <= _GONE_AFTER_MS:
            account.skip("inactive station")
        elif station.packets and last_frames.get(station.address) == (station.packets, signal_dbm):
            account.skip("no frame since the last dump")
        else:
            if len(last_frames) >= MAX_USERS:  # phones make up new addresses for ever
                last_frames.clear()
            last_frames[station.address] = station.packets, signal_dbm
            ages_s = [station.inactive_ms / 1000]
            report = Channel([station.address], [float(signal_dbm)], "rssi_dbm", ages_s, noise_dbm)
            yield Reading(station.time_s, report)


def _stations(lines: Lines, live: bool) -> Iterator[_Station]:
    """Nothing marks the end of a block, so a live one ends at its signal."""
    times = Times()
    station = None
    for line in lines:
        if start := _STATION.search(line):
            if station:
                yield station
            station = _Station(start[1].lower(), times.of_line(line))
        elif station and (field := _FIELD.search(line)):
            name, number = field["name"], int(field["number"])
            if station.signal_dbm is not None and name != "current time":
                yield station  # This block lost its first line, so it is not this station's.
                station = None
            elif name == "inactive time":
                station.inactive_ms = number
            elif name == "rx packets":
                station.packets = number
            elif name == "current time":
                station.time_s = number / 1000
            else:
                station.signal_dbm = number
                if live:
                    yield station
                    station = None
    if station:
        yield station
