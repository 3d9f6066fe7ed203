"""From a schedule to the `tc` commands for one link. No I/O.

    link                the whole rate
    ├─ control          the reserve, and first to borrow
    └─ data             a ceiling that keeps everything below it out of the reserve
       ├─ each user     its floor, and a priority if it may borrow
       └─ other         traffic that matches nothing, last to borrow

HTB carries two things over a change to a class: its debt, which it keeps in seconds and not in
bits, and its priority for as long as its queue is not empty. Only a new class is rid of them.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network, ip_address
from typing import NamedTuple

from firmware_bridge.protocol import Schedule

HANDLE = "e14:"  # marks a root qdisc as ours
LINK, DATA, CONTROL, OTHER, FIRST_USER = 1, 2, 3, 4, 0x10
MAX_MATCHES = 512  # their filters, and those of the control ports, fill one u32 table

_LEAST_BPS, _MOST_BPS = 8, 10**11  # HTB refuses 0
_LIFELINE_SHARE = 0.01  # of the link, for control and again for other traffic
_LEAST_CONTROL_BPS = 2400  # no schedule may cut off the ground station
_LAST_USER_PRIORITY, _OTHER_PRIORITY = 6, 7
SLOW_BPS = 6000  # below this, one packet is over two seconds of debt
_RENEWAL_GAP_S = 2.0  # a new class sends a packet for free, so not too often
_SETTLED_S = 0.9

_IPV4 = "match u8 0x40 0xf0 at 0"
_IPV6 = "match u8 0x60 0xf0 at 0"
_IPV4_WITH_PORTS = (
    "match u8 0x45 0xff at 0 match u16 0 0x1fff at 6"  # no options, no later fragment
)
# Behind a starved station's data these would time out, and it would lose the network.
_UPKEEP = (
    "match u16 0 0xfcfc at 0",  # ARP, and EAPOL with WPA's keys: both begin with two bytes below 4
    f"{_IPV4} match ip protocol 1 0xff",  # ICMP
    f"{_IPV6} match ip6 protocol 58 0xff",
    f"{_IPV4_WITH_PORTS} match ip protocol 17 0xff match ip dport 67 0xffff",  # DHCP
)


def mac_address(text: str) -> str | None:
    """As `iw` writes it, if `text` is a MAC address."""
    if re.fullmatch(r"[0-9a-fA-F]{2}(?:[:-][0-9a-fA-F]{2}){5}", text):
        return text.lower().replace("-", ":")
    return None


class Match(NamedTuple):
    """A user's packets: those to or from `port`, and those from `address` or `mac`."""

    user: str
    address: IPv4Network | IPv6Network | None = None
    port: int | None = None
    mac: str | None = None

    def holds(self, address: str) -> bool:
        return self.address is not None and ip_address(address) in self.address


class Rates(NamedTuple):
    floor_bps: int
    ceiling_bps: int
    priority: int = 0


def access_classes(limits: Mapping[int, float]) -> dict[int, Rates]:
    """Nothing is lent here: HTB would lend bits, and what is scarce is time."""
    ample = _rates(_MOST_BPS, _MOST_BPS)
    own = {minor: _rates(_rounded(bps), 0) for minor, bps in limits.items()}
    return {LINK: ample, DATA: ample, CONTROL: ample} | own


def backhaul_classes(
    schedule: Schedule, minors: Mapping[str, int], link_bps: float
) -> dict[int, Rates]:
    users, floors = schedule.users, schedule.backhaul_bps
    reserve_bps = min(schedule.reserve_bps, link_bps / 2)
    data_bps = min(link_bps - reserve_bps, _MOST_BPS)
    ceilings = dict.fromkeys(schedule.lend_backhaul, data_bps)
    link_bps = data_bps + reserve_bps
    control_bps = max(reserve_bps, _LIFELINE_SHARE * link_bps)
    other_bps = _LIFELINE_SHARE * data_bps
    room_bps, asked_bps = max(0.0, link_bps - control_bps - other_bps), sum(floors)
    scale = room_bps / asked_bps if asked_bps > room_bps else 1.0

    borrowers = [index for index in ceilings if users[index] in minors]
    priorities = {index: min(rank, _LAST_USER_PRIORITY) for rank, index in enumerate(borrowers, 1)}
    classes = dict.fromkeys(minors.values(), _rates(0, 0, _LAST_USER_PRIORITY))
    for index, user in enumerate(users):
        if user in minors:
            ceiling_bps = min(ceilings.get(index, floors[index]), data_bps)
            priority = priorities.get(index, _LAST_USER_PRIORITY)
            classes[minors[user]] = _rates(floors[index] * scale, ceiling_bps, priority)
        else:
            other_bps += floors[index] * scale
    link_bps = max(link_bps, _LEAST_CONTROL_BPS)
    return {
        LINK: _rates(link_bps, link_bps),
        # With no rate of its own to lend, it makes users queue behind control for the link's.
        DATA: _rates(0, data_bps),
        CONTROL: _rates(max(control_bps, _LEAST_CONTROL_BPS), link_bps),
        OTHER: _rates(other_bps, data_bps, _OTHER_PRIORITY),
    } | classes


def _rounded(rate_bps: float) -> float:
    """To three digits, which spares most changes."""
    return float(f"{min(rate_bps, _MOST_BPS):.3g}")


def _rates(floor_bps: float, ceiling_bps: float, priority: int = 0) -> Rates:
    floor = int(min(_MOST_BPS, max(_LEAST_BPS, floor_bps)))
    return Rates(floor, int(min(_MOST_BPS, max(floor, ceiling_bps))), priority)


@dataclass
class _Class:
    rates: Rates
    made_s: float
    slowest_bps: float = math.inf
    reordered_s: float | None = None  # when its priority changed, if the old one may still hold


class Batch(NamedTuple):
    commands: list[str]
    renewed: Collection[int]  # classes whose counters start again


@dataclass
class Tree:
    """The classes on one device, and the commands that change them."""

    device: str
    matches: Sequence[Match]
    control_ports: Sequence[int]
    queue_bytes: int
    mtu: int = 1500
    _classes: dict[int, _Class] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.minors = {match.user: FIRST_USER + n for n, match in enumerate(self.matches)}
        self._filters: dict[int, list[tuple[int, str]]] = {}
        for node, (minor, selector) in enumerate(self._selectors(), 1):
            self._filters.setdefault(minor, []).append((node, selector))

    def plant(self) -> str:
        """The root qdisc, which passes everything until it has classes."""
        self._classes.clear()
        return f"qdisc add dev {self.device} root handle {HANDLE} htb default {OTHER:x}"

    def uproot(self) -> str:
        """The kernel refuses this if the root qdisc is no longer ours."""
        return f"qdisc del dev {self.device} root handle {HANDLE}"

    def probe(self) -> list[str]:
        """A command that changes nothing, and fails if the tree has gone."""
        return [self._class("change", LINK, self._classes[LINK].rates)] if self._classes else []

    def ceiling_bps(self, minor: int) -> int:
        return self._classes[minor].rates.ceiling_bps if minor in self._classes else 0

    def change(self, wanted: Mapping[int, Rates], now: float) -> Batch:
        if not self._classes:
            return Batch([c for minor in wanted for c in self._add(minor, wanted[minor], now)], ())
        if any(self._in_debt(minor, wanted[minor], now) for minor in (LINK, DATA)):
            return Batch([self.uproot(), self.plant(), *self.change(wanted, now).commands], wanted)

        def shrinking_first(minor: int) -> int:
            grows = wanted[minor].floor_bps > self._classes[minor].rates.floor_bps
            return 1 if minor in (LINK, DATA) else 2 * grows

        commands, renewed = [], []
        for minor in sorted(wanted, key=shrinking_first):
            held, rates = self._classes[minor], wanted[minor]
            if self._in_debt(minor, rates, now):
                commands += self._renew(minor, rates, now)
                renewed.append(minor)
            elif rates != held.rates:
                commands.append(self._class("change", minor, rates))
                if rates.priority != held.rates.priority:
                    held.reordered_s = now
                held.rates = rates
                held.slowest_bps = min(held.slowest_bps, _charged_bps(minor, rates))
        return Batch(commands, renewed)

    def settle(self, queued: Collection[int], now: float) -> Batch:
        """Renew the classes that still go by an old debt or priority.

        That drops their queues, so an order that changes all the time is left to HTB.
        """
        wanted = {minor: held.rates for minor, held in self._classes.items()}
        commands, renewed = self.change(wanted, now)
        for minor, held in list(self._classes.items()):
            if minor not in queued:
                held.reordered_s = None
            elif held.reordered_s is not None and now - held.reordered_s >= _SETTLED_S:
                commands += self._renew(minor, held.rates, now)
                renewed = [*renewed, minor]
        return Batch(commands, renewed)

    def _in_debt(self, minor: int, rates: Rates, now: float) -> bool:
        held = self._classes[minor]
        return (
            held.slowest_bps < SLOW_BPS
            and _charged_bps(minor, rates) >= 4 * held.slowest_bps
            and now - held.made_s >= _RENEWAL_GAP_S
        )

    def _renew(self, minor: int, rates: Rates, now: float) -> list[str]:
        return [
            *(self._filter("del", node) for node, _ in self._filters.get(minor, ())),
            f"class del dev {self.device} classid {HANDLE}{minor:x}",
            *self._add(minor, rates, now),
        ]

    def _add(self, minor: int, rates: Rates, now: float) -> list[str]:
        self._classes[minor] = _Class(rates, now, _charged_bps(minor, rates))
        commands = [self._class("add", minor, rates)]
        if minor not in (LINK, DATA):
            # This tbf limits no rate. It cuts up offloaded 64 kB packets, which stall slow classes.
            commands.append(
                f"qdisc add dev {self.device} parent {HANDLE}{minor:x} handle {minor:x}: tbf "
                f"rate 1tbit burst {self.mtu + 100} limit {max(self.queue_bytes, 2 * self.mtu)}"
            )
        return commands + [
            f"{self._filter('add', node)} {selector} flowid {HANDLE}{minor:x}"
            for node, selector in self._filters.get(minor, ())
        ]

    def _class(self, verb: str, minor: int, rates: Rates) -> str:
        parent = {LINK: 0, DATA: LINK, CONTROL: LINK}.get(minor, DATA)
        burst_s = 1.0 if minor == CONTROL else 0.05
        return (
            f"class {verb} dev {self.device} parent {HANDLE}{parent:x} classid {HANDLE}{minor:x} "
            f"htb rate {rates.floor_bps}bit ceil {rates.ceiling_bps}bit prio {rates.priority} "
            f"burst {_bytes(rates.floor_bps, burst_s)} cburst {_bytes(rates.ceiling_bps, 0.05)} "
            f"quantum {self.mtu + 14}"
        )

    def _filter(self, verb: str, node: int) -> str:
        return (
            f"filter {verb} dev {self.device} parent {HANDLE} protocol all prio 1 "
            f"handle 800::{node:x} u32"
        )

    def _selectors(self) -> Iterator[tuple[int, str]]:
        """As they are tried: control, ports, stations, then the narrowest address."""
        yield from ((CONTROL, selector) for selector in _UPKEEP)
        ports = [(CONTROL, port) for port in self.control_ports]
        ports += [(self.minors[match.user], match.port) for match in self.matches if match.port]
        for minor, port in ports:
            for end in ("dport", "sport"):
                yield minor, f"{_IPV4_WITH_PORTS} match ip {end} {port} 0xffff"
                yield minor, f"{_IPV6} match ip6 {end} {port} 0xffff"
        yield from (
            (self.minors[m.user], f"match ether src {m.mac}") for m in self.matches if m.mac
        )
        networks = [(self.minors[m.user], m.address) for m in self.matches if m.address]
        for minor, network in sorted(networks, key=lambda entry: -entry[1].prefixlen):
            family = f"{_IPV4} match ip" if network.version == 4 else f"{_IPV6} match ip6"
            yield minor, f"{family} src {network}"


def _charged_bps(minor: int, rates: Rates) -> int:
    """The rate at which a class runs up the debt that matters."""
    return rates.ceiling_bps if minor == DATA else rates.floor_bps


def _bytes(rate_bps: int, span_s: float) -> int:
    return max(1, min(int(rate_bps * span_s / 8), 2**30))
