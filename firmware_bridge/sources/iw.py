"""Each station's signal, from the output of `iw dev DEVICE station dump`, once or repeated."""

import io
import math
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
    r"(?:^|[]:|>0-9])\s*+"
    r"(?P<name>signal|inactive time|rx (?:packets|bitrate|duration)|current time):"
    r"\s*+(?P<number>-?[0-9]{1,20}(?:\.[0-9]{1,3})?)[^\S\n]*+(?:\[[^]]{0,80}\]\s*+)?"
    r"(?:dBm|ms|us|MBit/s|\n)"
)
_BEFORE_THE_SIGNAL = ("inactive time", "rx packets", "signal")


@dataclass
class Station:
    address: str
    time_s: float | None
    inactive_ms: float = 0
    packets: float | None = None
    signal_dbm: float = math.nan
    rate_bps: float = 0.0
    duration_us: float = 0.0  # spent receiving from it; 0 where the driver does not count

    @property
    def has_signal(self) -> bool:
        return _WEAKEST_DBM <= self.signal_dbm < 0

    @property
    def here(self) -> bool:
        return 0 <= self.inactive_ms <= _GONE_AFTER_MS


def read_stations(file: io.BufferedReader) -> Iterator[Station]:
    return _stations(Lines(file, lambda: None), live=False)


def read_iw(
    file: io.BufferedReader, account: Account, live: bool = False, noise_dbm: float | None = None
) -> Iterator[Reading]:
    last_frames: dict[str, tuple[float | None, float]] = {}
    earlier: dict[str, Station] = {}  # a live block is passed on before its rate is read
    for station in _stations(Lines(file, lambda: account.skip(TOO_LONG)), live):
        account.recognised = True
        signal_dbm = station.signal_dbm
        if not station.has_signal:
            account.skip("no signal, or an impossible one")
        elif not station.here:
            account.skip("inactive station")
        elif station.packets and last_frames.get(station.address) == (station.packets, signal_dbm):
            account.skip("no frame since the last dump")
        else:
            if len(last_frames) >= MAX_USERS:  # phones make up new addresses for ever
                last_frames.clear()
                earlier.clear()
            rate_bps = station.rate_bps or earlier.get(station.address, station).rate_bps
            earlier[station.address] = station
            last_frames[station.address] = station.packets, signal_dbm
            ages_s = [station.inactive_ms / 1000]
            report = Channel(
                [station.address],
                [signal_dbm],
                "rssi_dbm",
                ages_s,
                noise_dbm,
                [rate_bps] if rate_bps else None,
            )
            yield Reading(station.time_s, report)


def _stations(lines: Lines, live: bool) -> Iterator[Station]:
    """Nothing marks the end of a block, so a live one is passed on at its signal."""
    times = Times()
    station, passed_on = None, False
    for line in lines:
        if start := _STATION.search(line):
            if station and not passed_on:
                yield station
            station, passed_on = Station(start[1].lower(), times.of_line(line)), False
        elif station and (field := _FIELD.search(line)):
            name, number = field["name"], float(field["number"])
            if name in _BEFORE_THE_SIGNAL and not math.isnan(station.signal_dbm):
                if not passed_on:  # This block lost its first line, so it is not this station's.
                    yield station
                station = None
            elif name == "inactive time":
                station.inactive_ms = number
            elif name == "rx packets":
                station.packets = number
            elif name == "rx bitrate":
                station.rate_bps = min(max(number, 0.0), 1e6) * 1e6
            elif name == "rx duration":
                station.duration_us = number
            elif name == "current time":
                station.time_s = number / 1000
            else:
                station.signal_dbm, passed_on = number, live
                if live:
                    yield station
    if station and not passed_on:
        yield station
