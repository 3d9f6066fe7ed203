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


class WifiDriver(TcDriver):
    """A user whose id is a MAC address needs no table, and may be added in flight."""

    _one_channel = True

    def __init__(self, options: TcOptions, show: Show | None = None) -> None:
        super().__init__(options, show)
        self._given = options.matches
        self._stations: dict[str, Station] = {}
        self._reported: dict[str, Station] = {}  # as they stood at the last report
        self._rates_bps: dict[str, float] = {}  # heard since then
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
        # `rx bitrate` is one frame's, and one a second is too few to average a weak station's.
        if not reports and self._access.air.senders():
            with suppress(DriverError):  # the next report says why
                self._listen()
        return reports

    @property
    def _access(self) -> Access:
        return cast(Access, self._shapers["radio"])

    def _listen(self) -> None:
        before, self._stations = self._stations, self._dump()
        air = self._access.air
        senders = air.senders()
        for mac, station in self._stations.items():
            minor = self._minors.get(self._owners.get(mac, mac), htb.OTHER)
            fresh = mac in before and station.packets != before[mac].packets
            if minor in senders and fresh and (bps := station.rate_bps):
                self._rates_bps[mac] = bps if minor == htb.OTHER else air.hear(minor, bps)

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
            self._owners = self._users_by_mac()
            self._listen()
        except DriverError as error:
            self._log.warning("cannot_list_stations", reason=str(error))
            return super()._reports(now)
        before, self._reported = self._reported, self._stations
        rates_bps, self._rates_bps = self._rates_bps, {}
        rows = []
        for mac, station in self._stations.items():
            if station.here and station.packets != (before[mac].packets if mac in before else None):
                user = self._owners.get(mac, mac)
                self._book_time(user, station, before.get(mac))
                if station.has_signal or mac in rates_bps:
                    signal_dbm = station.signal_dbm if station.has_signal else math.nan
                    rows.append((user, signal_dbm, rates_bps.get(mac, 0.0)))
        if not rows:
            return super()._reports(now)
        names, signals, rates = map(list, zip(*rows, strict=True))
        return [Channel(names, signals, "rssi_dbm", rates_bps=rates), *super()._reports(now)]

    def _book_time(self, user: str, station: Station, before: Station | None) -> None:
        minor, timed_s = self._minors.get(user), self._access.timed_s
        if minor and before and 0 < before.duration_us <= station.duration_us:
            time_s = (station.duration_us - before.duration_us) / 1e6
            timed_s[minor] = timed_s.get(minor, 0.0) + time_s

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
