"""Shares of airtime, kept by limiting each sender's rate. No I/O.

Each sender is held to its share over its cost, except the fastest, which takes up whatever is
left. Each limit dips in turn and is made up afterwards, which shows `Costs` whose bits are dear.
The dips are deep: rate control spends air on probes by the clock, so a sender's last bits are
cheaper than its first, and a small swing would price them all as the last.

Where the senders may not share a medium, holding them back is a trial. It stands if somebody
gains by it. If not, all run free for a good while.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from statistics import median, median_low
from typing import NamedTuple

from firmware_bridge.drivers.costs import Costs
from firmware_bridge.drivers.htb import SLOW_BPS
from firmware_bridge.drivers.senders import PACKET_BITS, Arrivals, Sender
from firmware_bridge.protocol import Schedule

# A frame's time varies with its luck, and too few in a window make all senders look alike.
_WINDOW_S, _LONGEST_WINDOW_S, _ENOUGH_PACKETS, _LEAST_PACKETS = 1.5, 4.0, 400, 10
_SETTLED_S = 2.0
_CYCLE, _DIP = 4, 0.85  # in one window of so many, a sender gives up this much of its share
_FLOOD, _FLOOD_S = 0.2, 6.0  # of the air beyond its share, for longer than TCP would
_EASING_S = 1.0  # a share falls no faster, or TCP would time out
_REPAYMENT_S, _MOST_REPAID = 8.0, 1 / 3  # of a share
_LONGEST_DEBT_S = 48.0  # TCP overshoots a deep cut by seconds of air, which take this long to repay
_GAIN = 1.2  # a rate that rises by less may only have wavered
_ALIKE = 2.0  # on one channel, senders that are left alone get much the same rate
_TRIAL_S, _UNALIKE_S, _VERDICT_S = 4.0, 30.0, 120.0


class Claim(NamedTuple):
    """What a schedule gives one class."""

    share: float = 0.0
    most_share: float = 0.0  # with what it may borrow
    most_bps: float = 0.0


def claims(schedule: Schedule, minors: Mapping[str, int], other: int) -> dict[int, Claim]:
    """By class, in the order of lending. `other` is that of traffic that matches no user."""
    hub_hz, granted_hz = schedule.hub_bandwidth_hz or math.inf, sum(schedule.bandwidth_hz)
    usual = sum(schedule.access_bps) / granted_hz if granted_hz else 1.0
    borrowers = set(schedule.lend_bandwidth)
    made, unmatched = {}, 0.0
    for index in dict.fromkeys((*schedule.lend_bandwidth, *range(len(schedule.users)))):
        hertz, bps = schedule.bandwidth_hz[index], schedule.access_bps[index]
        cap_hz = schedule.max_bandwidth_hz[index] if schedule.max_bandwidth_hz else math.inf
        share = hertz / hub_hz
        if (minor := minors.get(schedule.users[index])) is None:
            unmatched += share
        elif index not in borrowers:
            made[minor] = Claim(share, share, bps)
        elif cap_hz < hub_hz:
            made[minor] = Claim(share, cap_hz / hub_hz, cap_hz * (bps / hertz if hertz else usual))
        else:
            made[minor] = Claim(share, 1.0, math.inf)
    absent = {minor: Claim() for minor in minors.values() if minor not in made}
    return made | absent | {other: Claim(unmatched, 1.0, math.inf)}


@dataclass(eq=False)
class _User(Sender):
    claim: Claim = field(default_factory=Claim)
    due_share: float = 0.0  # with what others lend it
    share: float = 0.0  # the same, but slow to fall
    hungry: bool = False  # it would send more if it could
    free_bps: float = 0.0  # its rate before the trial
    balance_s: float = 0.0  # airtime that it is owed
    flooding_s: float = 0.0
    window_bits: float = 0.0
    allowed_bits: float = 0.0  # in the window; infinite if it ran free
    unbooked_bits: float = 0.0


class Air:
    """Call `grant` for each schedule and `step` a few times a second, then set `limits`."""

    def __init__(self, minors: Iterable[int], one_channel: bool = False) -> None:
        self._users = {minor: _User() for minor in minors}
        self._costs = Costs()
        self.shared = self._one_channel = one_channel
        self._on_trial = self._tried = False
        self._filler: _User | None = None
        self._radio_bps = 0.0  # the usual, for a sender that the radio has not heard
        self._free_bps = 0.0  # what all carried together when nobody was last held
        self._full = False  # whether the air has been, all through this window
        self._windows = 0
        self._now = self._window_s = self._due_s = 0.0

    def grant(self, claims: Mapping[int, Claim]) -> None:
        self._users = {minor: self._users[minor] for minor in claims}
        for minor, claim in claims.items():
            self._users[minor].claim = claim
        self._share_out(0.0)

    def hear(self, minor: int, radio_bps: float) -> float:
        """Take the radio's account of a sender's rate alone, and return it smoothed."""
        if not self._radio_bps:
            self._costs = Costs(timed=True)
        self._users[minor].hear(radio_bps)
        self._radio_bps = median(user.radio_bps for user in self._users.values() if user.radio_bps)
        return self._users[minor].radio_bps

    def step(self, span_s: float, arrivals: Mapping[int, Arrivals]) -> None:
        self._now += span_s
        for minor, user in self._users.items():
            came = arrivals.get(minor, Arrivals())
            user.add(span_s, came)
            user.window_bits += came.bits
            slack = user.limit_bps < math.inf and not user.limited
            user.allowed_bits += came.bits if slack else user.limit_bps * span_s
            # What we drop says nothing of a sender's link, unless it goes on regardless.
            over = user.rate_bps * self._cost(minor) > user.share + _FLOOD and user.limited
            user.flooding_s = (user.flooding_s + span_s) * over
            user.unbooked_bits += came.bits if user.flooding_s > _FLOOD_S else came.passed_bits
            if user.hungry and user is not self._filler and self.shared:
                owed_s = user.due_share * span_s - came.bits * self._cost(minor)
                # A new sender's debts rest on a rough cost, so most of them are forgiven.
                term_s = min(max(user.busy_s, _REPAYMENT_S), _LONGEST_DEBT_S)
                most_s = _MOST_REPAID * user.share * term_s
                user.balance_s = min(max(user.balance_s + owed_s, -most_s), most_s)
            else:
                user.balance_s = 0.0
        self._find_the_hungry()
        self._learn(span_s)
        if not self._one_channel:
            self._judge()
        self._share_out(span_s)

    @property
    def blind(self) -> bool:
        """Whether the schedule's own rates hold every sender, which hides how long they take."""
        busy = [user for user in self._users.values() if user.busy_s]
        return bool(busy) and all(u.limited and u.limit_bps >= u.claim.most_bps for u in busy)

    def senders(self) -> set[int]:
        """Those whose last frame was most likely data, and not some slow management frame."""
        return {minor for minor, user in self._users.items() if user.rate_bps >= 2 * PACKET_BITS}

    def limits(self) -> dict[int, float]:
        return {minor: user.limit_bps for minor, user in self._users.items()}

    def take_airtime(self) -> dict[int, float]:
        """Seconds on the air since the last call, of those whose rate alone is known."""
        taken, blind = {}, self.blind
        for minor, user in self._users.items():
            if self.shared and not self._on_trial:
                cost = self._cost(minor)
            else:
                known = user.busy_s > _SETTLED_S and user.peak_bps and not self._on_trial
                cost = 1 / user.peak_bps if known else 0.0
            if cost or blind:
                taken[minor], user.unbooked_bits = user.unbooked_bits * cost * (not blind), 0.0
        return taken

    def _load(self, minor: int, bits: float) -> float:
        return bits / (self._users[minor].radio_bps or self._radio_bps or 1.0)

    def _cost(self, minor: int) -> float:
        """Seconds for a bit, or 0 if that is unknown."""
        return self._costs.of(minor) * self._load(minor, 1.0)

    def _find_the_hungry(self) -> None:
        """Wi-Fi gives equal packets to all who ask, and holding some only leaves others more."""
        busy = [user for user in self._users.values() if user.busy_s]
        if not any(user.limited for user in busy):
            self._free_bps = sum(user.rate_bps for user in busy)
        for user in self._users.values():
            keeps_up = user.rate_bps * len(busy) >= self._free_bps / 3
            user.hungry = user.busy_s > 0 and (user.limited or keeps_up or user.busy_s < _SETTLED_S)

    def _learn(self, span_s: float) -> None:
        users = self._users
        self._full &= any(user.hungry and not user.limited for user in users.values())
        self._window_s += span_s
        if self._window_s < _WINDOW_S:
            return
        bits = {minor: user.window_bits for minor, user in users.items() if user.window_bits}
        packets = sum(bits.values()) / PACKET_BITS
        few = packets < (_ENOUGH_PACKETS if self._filler else _LEAST_PACKETS)
        if few and self._window_s < _LONGEST_WINDOW_S and (self._full or self._filler):
            return
        self._windows += 1
        if self._full and packets >= _LEAST_PACKETS:
            loads = {minor: self._load(minor, b / self._window_s) for minor, b in bits.items()}
            limits = {m: self._load(m, users[m].allowed_bits / self._window_s) for m in bits}
            self._costs.learn(loads, {m: limit for m, limit in limits.items() if limit < math.inf})
        self._full = any(user.busy_s >= _WINDOW_S / 3 for user in users.values())
        self._window_s = 0.0
        for user in users.values():
            user.window_bits = user.allowed_bits = 0.0

    def _judge(self) -> None:
        """Begin or end a trial of whether the air is shared."""
        busy = [user for user in self._users.values() if user.busy_s >= _SETTLED_S]
        if self._on_trial:
            gain = any(u.rate_bps > _GAIN * u.free_bps + PACKET_BITS for u in busy if u.free_bps)
            if gain or self._now >= self._due_s:
                self.shared, self._on_trial, self._tried = gain, False, True
                self._due_s = self._now + _VERDICT_S
        elif self._now < self._due_s or len(busy) < 2:
            return
        elif self.shared:
            self.shared, self._due_s = False, self._now + _SETTLED_S
        else:
            rates = [user.rate_bps for user in busy]
            patient = min(user.busy_s for user in busy) < _UNALIKE_S and not self._tried
            if max(rates) <= _ALIKE * median_low(rates) or not patient:
                self.shared = self._on_trial = True
                self._due_s = self._now + _TRIAL_S
                for user in self._users.values():
                    user.free_bps = user.rate_bps * (user in busy)

    def _share_out(self, span_s: float) -> None:
        users = self._users
        hungry = {minor: user for minor, user in users.items() if user.hungry}
        used = sum(u.rate_bps * self._cost(m) for m, u in users.items() if not u.hungry)
        idle = max(0.0, 1 - used - sum(user.claim.share for user in hungry.values()))
        eased = math.exp(-span_s / _EASING_S)
        for user in users.values():
            lent = min(idle * user.hungry, max(0.0, user.claim.most_share - user.claim.share))
            idle -= lent
            user.due_share = user.claim.share + lent
            user.share = max(user.due_share, user.share * eased)

        def pace(minor: int) -> float:
            staying = _GAIN if users[minor] is self._filler else 1.0
            return staying * users[minor].share / self._cost(minor)

        holding = self.shared and self._costs.usual and hungry
        unbound = [minor for minor, user in hungry.items() if user.claim.most_share >= 1]
        self._filler = users[max(unbound, key=pace)] if holding and unbound else None
        for minor, user in users.items():
            limit_bps = math.inf
            # With no filler the air is never full, and only the schedule's rates can hold.
            if self._filler and user.busy_s and user is not self._filler:
                share = self._swung_share(minor, self._filler.share) if user.hungry else user.share
                limit_bps = max(SLOW_BPS, share / self._cost(minor))
                if not user.hungry:  # It may always catch up with the others, and show its hunger.
                    limit_bps = max(limit_bps, 2 * user.rate_bps)
            user.limit_bps = min(limit_bps, user.claim.most_bps)

    def _swung_share(self, minor: int, filler_share: float) -> float:
        user, (cycle, turn) = self._users[minor], divmod(self._windows, _CYCLE)
        if self._on_trial:  # The filler must have something to gain, whoever's turn it is.
            return user.share / 2
        # What is made up comes out of the filler's share, and must leave it half.
        rise = min(_DIP / (_CYCLE - 1), filler_share / 2)
        # Senders that dip together in one cycle part in the next, or their costs would blur.
        dips = turn == (minor + minor // _CYCLE * cycle) % _CYCLE
        share = user.share * (1 - rise * (_CYCLE - 1) if dips else 1 + rise)
        most = _MOST_REPAID * user.share
        repaid = min(max(user.balance_s / _REPAYMENT_S, -most), most)
        return max(share + repaid, user.share * (1 - _DIP))
