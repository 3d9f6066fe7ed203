"""The `tc` driver: each user's part of the satellite link, and of a packet radio's time."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import structlog

from firmware_bridge.drivers import htb
from firmware_bridge.drivers.driver import Driver, DriverError, Show
from firmware_bridge.drivers.echo import Pinger
from firmware_bridge.drivers.links import Link, Tools, ifb_name
from firmware_bridge.drivers.shapers import Access, Satellite, Shaper
from firmware_bridge.protocol import Report, Schedule
from firmware_bridge.throttle import ThrottledLog

_REPORT_S = 1.0


@dataclass(frozen=True)
class TcOptions:
    backhaul_interface: str | None
    access_interface: str | None
    matches: Sequence[htb.Match]
    control_ports: Sequence[int]
    queue_bytes: int
    header_bytes: int
    reported_roles: Sequence[str]
    ping_host: str | None = None


class TcDriver(Driver):
    interval_s = 0.2

    _one_channel = False  # whether the senders are known to share the air

    def __init__(self, options: TcOptions, show: Show | None = None) -> None:
        self._options = options
        self._tools = Tools(show)
        self._shapers: dict[str, Shaper] = {}
        self._pinger = None
        if interface := options.backhaul_interface:
            self._shapers["backhaul"] = satellite = Satellite(*self._parts(interface, interface))
            if options.ping_host and not show:
                self._pinger = satellite.pinger = Pinger(options.ping_host, interface)
        if interface := options.access_interface:
            self._shapers["radio"] = Access(
                *self._parts(interface, ifb_name(interface)), self._one_channel
            )
        self.roles = list(self._shapers)
        self._minors = self._shapers[self.roles[0]].tree.minors
        self._users: list[str] = []  # in the schedule, and matched
        self._unmatched: set[str] = set()
        self._intact = False  # whether the kernel holds what the trees say
        self._scheduled = False
        self._report_s = time.monotonic() + _REPORT_S
        self._log = ThrottledLog(structlog.get_logger())

    def start(self) -> None:
        for shaper in self._shapers.values():
            shaper.link.lock()
        self._set_up()
        try:
            if self._pinger:
                self._pinger.start()
        except DriverError as error:
            self._log.warning("cannot_see_the_modems_queue", reason=str(error))

    def stop(self) -> None:
        if self._pinger:
            self._pinger.stop()
        with ExitStack() as stack:  # one link's failure must not leave the other shaped
            for shaper in self._shapers.values():
                stack.callback(shaper.link.release)

    def apply(self, schedule: Schedule) -> None:
        for shaper in self._shapers.values():
            shaper.obey(schedule, time.monotonic())
        self._scheduled = True
        if self._intact:
            try:
                self._shape(probe=True)
            except DriverError as error:  # as when a modem was plugged in again
                self._log.warning("rebuilding_classes", reason=str(error))
        if not self._intact:
            self._set_up()
            self._shape()

        users = [user for user in schedule.users if user in self._minors]
        for user in set(users).difference(self._users):
            for shaper in self._shapers.values():
                shaper.forget(self._minors[user])
        self._users = users
        unmatched = set(schedule.users).difference(users)
        if new := sorted(unmatched - self._unmatched):
            self._log.warning("users_share_the_class_of_other_traffic", users=new[:10])
        self._unmatched = unmatched

    def tend(self) -> list[Report]:
        if self._tools.show or not (self._intact and self._scheduled):
            return []
        now = time.monotonic()
        for shaper in self._shapers.values():
            shaper.step(now)
        self._shape()
        if now < self._report_s:
            return []
        self._report_s = now + _REPORT_S - self.interval_s / 2
        self._run(
            {shaper: shaper.tree.settle(shaper.queued, now) for shaper in self._shapers.values()}
        )
        return self._reports(now)

    def _reports(self, now: float) -> list[Report]:
        made = {role: shaper.reports(self._users, now) for role, shaper in self._shapers.items()}
        return [report for role in self._options.reported_roles for report in made.get(role, ())]

    def _parts(self, interface: str, device: str) -> tuple[Link, Tools, int]:
        options = self._options
        tree = htb.Tree(device, options.matches, options.control_ports, options.queue_bytes)
        return Link(interface, tree, self._tools), self._tools, options.header_bytes

    def _set_up(self) -> None:
        for shaper in self._shapers.values():
            shaper.link.check()
        for shaper in self._shapers.values():
            shaper.link.set_up()
            shaper.renewed([htb.CONTROL, htb.OTHER, *self._minors.values()])
        self._intact = True

    def _shape(self, probe: bool = False) -> None:
        now, shapers = time.monotonic(), self._shapers.values()
        # The probes go first, so that a batch for a missing link fails before it changes the other.
        probes = [command for shaper in shapers for command in shaper.tree.probe()]
        batches = {shaper: shaper.tree.change(shaper.classes(), now) for shaper in shapers}
        for shaper, batch in batches.items():
            if batch.renewed:
                with suppress(DriverError):  # the batch will fail too, and say why
                    shaper.read()
        self._run(batches, probes if probe and not self._tools.show else ())

    def _run(self, batches: dict[Shaper, htb.Batch], probes: Sequence[str] = ()) -> None:
        self._intact = False
        self._tools.change("tc", [*probes, *(c for b in batches.values() for c in b.commands)])
        self._intact = True
        for shaper, batch in batches.items():
            shaper.renewed(batch.renewed)
