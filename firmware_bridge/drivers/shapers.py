"""The two links that HTB shapes: what each is told, what its counters say, and what follows."""

import math
import time
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Collection

from firmware_bridge.drivers import htb
from firmware_bridge.drivers.airtime import Air, claims
from firmware_bridge.drivers.autorate import Autorate
from firmware_bridge.drivers.echo import Pinger
from firmware_bridge.drivers.links import Link, Tools
from firmware_bridge.drivers.senders import Arrivals
from firmware_bridge.protocol import Progress, Report, Schedule


class Shaper(ABC):
    """Keeps one tree's counters across the renewal of its classes."""

    def __init__(self, link: Link, tools: Tools, header_bytes: int) -> None:
        self.link, self.tree = link, link.tree
        self.payload_bits: Counter[int] = Counter()
        self.queued: set[int] = set()
        self._tools, self._header_bytes = tools, header_bytes
        self._last: dict[int, tuple[int, ...]] = {}
        self._arrivals: dict[int, Arrivals] = {}  # since the last step
        self._sent_bits = 0
        self._stepped_s = time.monotonic()

    def read(self) -> None:
        self.queued = set()
        for leaf in self._tools.ask("tc", f"-statistics qdisc show dev {self.tree.device}"):
            if leaf.get("parent", "").startswith(htb.HANDLE):
                minor = int(leaf["parent"].removeprefix(htb.HANDLE), 16)
                now = tuple(leaf.get(key, 0) for key in ("bytes", "packets", "drops", "backlog"))
                before, self._last[minor] = self._last.get(minor, (0,) * 4), now
                sent, packets, drops, growth = (a - b for a, b in zip(now, before, strict=True))
                sent, packets, drops = max(0, sent), packets % 2**32, drops % 2**32
                self._sent_bits += 8 * sent
                self.payload_bits[minor] += 8 * max(0, sent - packets * self._header_bytes)
                came = 8 * max(0, sent + growth + drops * self.tree.mtu)
                bits, count, _, passed = self._arrivals.get(minor, Arrivals())
                self._arrivals[minor] = Arrivals(
                    bits + came, count + packets + drops, leaf["qlen"] > 0, passed + 8 * sent
                )
                if leaf["qlen"]:
                    self.queued.add(minor)

    def renewed(self, minors: Collection[int]) -> None:
        for minor in minors:
            self._last.pop(minor, None)

    def step(self, now: float) -> None:
        self.read()
        span_s, self._stepped_s = now - self._stepped_s, now
        if span_s > 0:
            self._follow(now, span_s)
            self._arrivals, self._sent_bits = {}, 0

    def forget(self, minor: int) -> None:
        self.payload_bits[minor] = 0

    @abstractmethod
    def obey(self, schedule: Schedule, now: float) -> None: ...

    @abstractmethod
    def classes(self) -> dict[int, htb.Rates]: ...

    @abstractmethod
    def reports(self, users: list[str], now: float) -> list[Report]: ...

    @abstractmethod
    def _follow(self, now: float, span_s: float) -> None: ...


class Satellite(Shaper):
    """Shapes to the link's own rate, which it follows, so that the queue is ours to share."""

    pinger: Pinger | None = None
    _rate: Autorate | None = None
    _total_bits = _reported_bits = 0
    _was_queued: Collection[int] = ()
    _reported_s: float | None = None

    def obey(self, schedule: Schedule, now: float) -> None:
        self._schedule, believed_bps = schedule, schedule.hub_backhaul_bps + schedule.reserve_bps
        self._rate = self._rate or Autorate(believed_bps)
        most_bps = math.inf if schedule.max_backhaul_bps is None else schedule.max_backhaul_bps
        self._rate.believe(believed_bps, most_bps, now)
        self._reported_s = self._reported_s or now

    def classes(self) -> dict[int, htb.Rates]:
        link_bps = self._rate.rate_bps if self._rate else 0.0
        return htb.backhaul_classes(self._schedule, self.tree.minors, link_bps)

    def reports(self, users: list[str], now: float) -> list[Report]:
        sent_bits = [self.payload_bits[self.tree.minors[user]] for user in users]
        reports: list[Report] = [Progress(users, sent_bits=sent_bits)] if users else []
        if self._rate and self._reported_s and now > self._reported_s:
            rate_bps = (self._total_bits - self._reported_bits) / (now - self._reported_s)
            reports.append(self._rate.report(now, rate_bps))
        self._reported_s, self._reported_bits = now, self._total_bits
        return reports

    def _follow(self, now: float, span_s: float) -> None:
        self._total_bits += self._sent_bits
        if not self._rate:
            return
        ceilings = sum(map(self.tree.ceiling_bps, self.queued.intersection(self._was_queued)))
        self._was_queued, overdue_s = self.queued, 0.0
        if pinger := self.pinger:
            for echo in pinger.take():
                self._rate.hear(echo)
            overdue_s = pinger.overdue_s(now)
            # An idle link is asked seldom: its airtime may be paid for.
            if self._sent_bits > 2 * 12_000 * span_s or now % 5 < span_s:
                pinger.send(self._total_bits)
        allowed_bps = min(ceilings, self.tree.ceiling_bps(htb.DATA))
        self._rate.step(now, span_s, self._sent_bits, allowed_bps, overdue_s)


class Access(Shaper):
    """Shapes what comes in by the radio, so that each sender gets its share of the time."""

    def __init__(
        self, link: Link, tools: Tools, header_bytes: int, one_channel: bool = False
    ) -> None:
        super().__init__(link, tools, header_bytes)
        self.air = Air([*self.tree.minors.values(), htb.OTHER], one_channel)
        self.timed_s: dict[int, float] = {}  # airtime since the last report, by the radio's clock
        self._airtime_hz_s: defaultdict[int, float] = defaultdict(float)
        self._hub_hz = 0.0

    def obey(self, schedule: Schedule, now: float) -> None:
        self._hub_hz = schedule.hub_bandwidth_hz
        self.air.grant(claims(schedule, self.tree.minors, htb.OTHER))

    def classes(self) -> dict[int, htb.Rates]:
        return htb.access_classes(self.air.limits())

    def forget(self, minor: int) -> None:
        super().forget(minor)
        self._airtime_hz_s[minor] = 0.0

    def reports(self, users: list[str], now: float) -> list[Report]:
        minors = [self.tree.minors[user] for user in users]
        airtime_s, self.timed_s = self.air.take_airtime() | self.timed_s, {}
        for minor, time_s in airtime_s.items():
            self._airtime_hz_s[minor] += time_s * self._hub_hz
        received_bits = [self.payload_bits[minor] for minor in minors]
        if self.air.blind:
            return [Progress(users, received_bits)] if users else []
        airtime = [self._airtime_hz_s[minor] for minor in minors]
        sharing = "floors" if self.air.shared else "free"
        return [Progress(users, received_bits, airtime, sharing=sharing)] if users else []

    def _follow(self, now: float, span_s: float) -> None:
        self.air.step(span_s, self._arrivals)
