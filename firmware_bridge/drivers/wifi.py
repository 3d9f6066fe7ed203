"""The driver of a Linux access point: the access side of `tc`, and what `iw` says of stations."""

import io
import math
from contextlib import suppress
from dataclasses import replace
from typing import cast

from firmware_bridge.drivers import htb
from firmware_bridge.drivers.driver import DriverError, Show
from firmware_bridge.drivers.links import run_tool
from firmware_bridge.drivers.shapers import Access
from firmware_bridge.drivers.tc import TcDriver, TcOptions
from firmware_bridge.protocol import Channel, Report, Schedule
from firmware_bridge.sources.iw import Station, read_stations

_BUSY_PACKETS = 5  # with fewer, `rx bitrate` is that of some slow management frame


class WifiDriver(TcDriver):
    """A user whose id is a MAC address needs no table, and may be added in flight."""

    _one_channel = True

    def __init__(self, options: TcOptions, show: Show | None = None) -> None:
        super().__init__(options, show)
        self._given = options.matches
        self._stations: dict[str, Station] = {}
        self._sampled: dict[str, Station] = {}
        self._owners: dict[str, str] = {}  # of the MAC addresses, at the last report

    def start(self) -> None:
        super().start()
        if not self._tools.show:
            self._dump()

    def apply(self, schedule: Schedule) -> None:
        known = {match.user for match in self._options.matches}
        taken = {match.mac for match in self._given}
        found = [htb.Match(user, mac=htb.mac_address(user)) for user in schedule.users]
        found = [match for match in found if match.mac and match.mac not in taken]
        if any(match.user not in known for match in found):
            self._match([*self._given, *found][: htb.MAX_MATCHES])
        super().apply(schedule)

    def tend(self) -> list[Report]:
        reports = super().tend()
        if not reports:
            with suppress(DriverError):  # the next report says why
                self._sample_rates()
        return reports

    def _sample_rates(self) -> None:
        """`rx bitrate` is one frame's, and one a second is too few to average a weak station's."""
        air = cast(Access, self._shapers["radio"]).air
        if senders := air.senders():
            before, self._sampled = self._sampled, self._dump()
            for mac, station in self._sampled.items():
                minor = self._minors.get(self._owners.get(mac, mac))
                fresh = mac in before and station.packets != before[mac].packets
                if minor in senders and fresh and station.rate_bps:
                    air.hear(minor, station.rate_bps)

    def _match(self, matches: list[htb.Match]) -> None:
        if matches == self._options.matches:
            return
        old = self._shapers["radio"]
        self._options = options = replace(self._options, matches=matches)
        old.link.tree = htb.Tree(
            old.tree.device, matches, options.control_ports, options.queue_bytes
        )
        self._shapers["radio"] = Access(old.link, self._tools, options.header_bytes, True)
        self._minors, self._users, self._intact = old.link.tree.minors, [], False

    def _reports(self, now: float) -> list[Report]:
        try:
            before, self._stations = self._stations, self._dump()
        except DriverError as error:
            self._log.warning("cannot_list_stations", reason=str(error))
            return super()._reports(now)
        self._sampled, self._owners = self._stations, self._users_by_mac()
        rows = [
            self._hear(self._owners.get(mac, mac), station, before.get(mac))
            for mac, station in self._stations.items()
            if station.packets != (before[mac].packets if mac in before else None) and station.here
        ]
        rows = [row for row in rows if row[2] or not math.isnan(row[1])]
        if not rows:
            return super()._reports(now)
        names, signals, rates = map(list, zip(*rows, strict=True))
        return [Channel(names, signals, "rssi_dbm", rates_bps=rates), *super()._reports(now)]

    def _hear(
        self, user: str, station: Station, before: Station | None
    ) -> tuple[str, float, float]:
        access, minor = self._shapers["radio"], self._minors.get(user)
        busy = before and (station.packets or 0) >= (before.packets or 0) + _BUSY_PACKETS
        rate_bps = station.rate_bps if busy else 0.0
        if isinstance(access, Access) and minor and before:
            if rate_bps:
                rate_bps = access.air.hear(minor, rate_bps)
            if 0 < before.duration_us <= station.duration_us:
                time_s = (station.duration_us - before.duration_us) / 1e6
                access.timed_s[minor] = access.timed_s.get(minor, 0.0) + time_s
        return user, station.signal_dbm if station.has_signal else math.nan, rate_bps

    def _dump(self) -> dict[str, Station]:
        text = run_tool("iw", ["dev", str(self._options.access_interface), "station", "dump"])
        file = cast(io.BufferedReader, io.BufferedReader(io.BytesIO(text.encode())))
        return {station.address: station for station in read_stations(file)}

    def _users_by_mac(self) -> dict[str, str]:
        users = {match.mac: match.user for match in self._options.matches if match.mac}
        if by_address := [match for match in self._given if match.address]:
            interface = self._options.access_interface
            for neighbour in self._tools.ask("ip", f"neighbour show dev {interface}"):
                for match in by_address:
                    if "lladdr" in neighbour and match.holds(neighbour["dst"]):
                        users.setdefault(neighbour["lladdr"], match.user)
        return users
