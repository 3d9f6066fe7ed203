"""The `tc` driver: each user's rate on the satellite link and on a packet radio."""

import time
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import structlog

from firmware_bridge.drivers import htb
from firmware_bridge.drivers.driver import Driver, DriverError, Show
from firmware_bridge.drivers.links import Link, Tools, ifb_name
from firmware_bridge.protocol import Backhaul, Progress, Report, Schedule
from firmware_bridge.throttle import ThrottledLog

_CLASSES = {"backhaul": htb.backhaul_classes, "radio": htb.access_classes}
_TOTALS = {"backhaul": "sent_bits", "radio": "received_bits"}
_HELD_BACK = 0.8  # of what HTB allows: any less, with packets waiting, is the link's doing
_ENOUGH_BITS = 120_000  # ten packets, to tell a slow link from a gap between two of them


@dataclass(frozen=True)
class TcOptions:
    backhaul_interface: str | None
    access_interface: str | None
    matches: Sequence[htb.Match]
    control_ports: Sequence[int]
    queue_bytes: int
    header_bytes: int
    report: bool


class _Meter:
    """One tree's counters, kept across the renewal of its classes."""

    def __init__(self, tree: htb.Tree, tools: Tools, header_bytes: int) -> None:
        self.payload_bits: Counter[int] = Counter()
        self.queued: set[int] = set()
        self._tree, self._tools, self._header_bytes = tree, tools, header_bytes
        self._last: dict[int, tuple[int, int]] = {}
        self._wire_bits = 0
        self._since_s = time.monotonic()
        self._always_queued: set[int] = set()
        self._allowed_bps = 0.0

    def read(self) -> None:
        self.queued = set()
        for leaf in self._tools.ask("tc", f"-statistics qdisc show dev {self._tree.device}"):
            if leaf.get("parent", "").startswith(htb.HANDLE):
                minor = int(leaf["parent"].removeprefix(htb.HANDLE), 16)
                old_bytes, old_packets = self._last.get(minor, (0, 0))
                self._last[minor] = leaf["bytes"], leaf["packets"]
                sent, packets = leaf["bytes"] - old_bytes, (leaf["packets"] - old_packets) % 2**32
                self._wire_bits += 8 * max(0, sent)
                self.payload_bits[minor] += 8 * max(0, sent - packets * self._header_bytes)
                if leaf["qlen"]:
                    self.queued.add(minor)
        self._always_queued &= self.queued

    def changed(self, renewed: Collection[int]) -> None:
        for minor in renewed:
            self._last.pop(minor, None)
        self._always_queued.difference_update(renewed)
        self._allowed_bps = min(self._allowed_bps, self._allowance_bps())

    def throughput(self, now: float) -> Backhaul:
        """Since the last call. A queue behind our own ceiling says nothing of the capacity."""
        span_s = now - self._since_s
        allowed_bits = min(self._allowed_bps, self._allowance_bps()) * span_s
        saturated = allowed_bits >= _ENOUGH_BITS and self._wire_bits < _HELD_BACK * allowed_bits
        report = Backhaul(self._wire_bits / span_s, saturated)
        self._since_s, self._wire_bits, self._always_queued = now, 0, set(self.queued)
        self._allowed_bps = self._allowance_bps()
        return report

    def _allowance_bps(self) -> int:
        ceilings = sum(map(self._tree.ceiling_bps, self._always_queued))
        return min(ceilings, self._tree.ceiling_bps(htb.DATA))


class TcDriver(Driver):
    interval_s = 1.0

    def __init__(self, options: TcOptions, show: Show | None = None) -> None:
        self._options = options
        self._tools = Tools(show)
        self._links: dict[str, Link] = {}
        self._meters: dict[str, _Meter] = {}
        interfaces = {"backhaul": options.backhaul_interface, "radio": options.access_interface}
        for role, interface in interfaces.items():
            if interface:
                device = ifb_name(interface) if role == "radio" else interface
                tree = htb.Tree(device, options.matches, options.control_ports, options.queue_bytes)
                self._links[role] = Link(interface, tree, self._tools)
                self._meters[role] = _Meter(tree, self._tools, options.header_bytes)
        self.roles = list(self._links)
        self._minors = self._links[self.roles[0]].tree.minors
        self._users: list[str] = []  # in the schedule, and matched
        self._unmatched: set[str] = set()
        self._intact = False  # whether the kernel holds what the trees say
        self._log = ThrottledLog(structlog.get_logger())

    def start(self) -> None:
        for link in self._links.values():
            link.lock()
        self._set_up()

    def stop(self) -> None:
        with ExitStack() as stack:  # one link's failure must not leave the other shaped
            for link in self._links.values():
                stack.callback(link.release)

    def apply(self, schedule: Schedule) -> None:
        if self._intact:
            try:
                self._shape(schedule)
            except DriverError as error:  # as when a modem was plugged in again
                self._log.warning("rebuilding_classes", reason=str(error))
        if not self._intact:
            self._set_up()
            self._shape(schedule)

        users = [user for user in schedule.users if user in self._minors]
        for user in set(users).difference(self._users):
            for meter in self._meters.values():
                meter.payload_bits[self._minors[user]] = 0
        self._users = users
        unmatched = set(schedule.users).difference(users)
        if new := sorted(unmatched - self._unmatched):
            self._log.warning("users_share_the_class_of_other_traffic", users=new[:10])
        self._unmatched = unmatched

    def tend(self) -> list[Report]:
        if self._tools.show or not self._intact:
            return []
        for meter in self._meters.values():
            meter.read()
        now = time.monotonic()
        reports = self._reports(now) if self._options.report else []
        links = self._links.items()
        self._run({role: link.tree.settle(self._meters[role].queued, now) for role, link in links})
        return reports

    def _set_up(self) -> None:
        for link in self._links.values():
            link.check()
        for role, link in self._links.items():
            link.set_up()
            self._meters[role].changed([htb.CONTROL, htb.OTHER, *self._minors.values()])
        self._intact = True

    def _shape(self, schedule: Schedule) -> None:
        now = time.monotonic()
        # The probes go first, so that a batch for a missing link fails before it changes the other.
        probes = [command for link in self._links.values() for command in link.tree.probe()]
        batches = {
            role: link.tree.change(_CLASSES[role](schedule, self._minors), now)
            for role, link in self._links.items()
        }
        for role, batch in batches.items():
            if batch.renewed:
                with suppress(DriverError):  # the batch will fail too, and say why
                    self._meters[role].read()
        self._run(batches, () if self._tools.show else probes)

    def _run(self, batches: dict[str, htb.Batch], probes: Sequence[str] = ()) -> None:
        self._intact = False
        self._tools.change("tc", [*probes, *(c for b in batches.values() for c in b.commands)])
        self._intact = True
        for role, batch in batches.items():
            self._meters[role].changed(batch.renewed)

    def _reports(self, now: float) -> list[Report]:
        totals: dict[str, Any] = {
            _TOTALS[role]: [meter.payload_bits[self._minors[user]] for user in self._users]
            for role, meter in self._meters.items()
        }
        reports: list[Report] = [Progress(self._users, **totals)] if self._users else []
        if "backhaul" in self._meters:
            reports.append(self._meters["backhaul"].throughput(now))
        return reports
