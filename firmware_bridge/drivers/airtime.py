"""Shares of airtime, kept by limiting each sender's rate. No I/O.

A share of the air is that share of the sender's rate alone, which only a measurement can tell.
Nobody is limited until one sender is seen to lose by the others, so separate links run free.
From then on each is held to its share, except the fastest, which takes up whatever is left.

Senders are measured whenever they happen to be alone, and otherwise in turns:

| Step of a turn                  | Shows                       | So that                         |
|---------------------------------|-----------------------------|---------------------------------|
| its limit is lifted             | what it costs the others    | it may keep what cost nothing   |
| the others are held to a trickle | its rate alone             | its share is known as a rate    |

On shared air a turn wastes nothing, and its sender repays it. Other turns come out of a budget.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from firmware_bridge.drivers.htb import SLOW_BPS
from firmware_bridge.drivers.senders import PACKET_BITS, Arrivals, Sample, Sender
from firmware_bridge.protocol import Schedule

_GAIN = 1.2  # a rate that rises by less may only have wavered
_SHORT = 0.85  # of its share: a sender with less is losing air, or its link has changed
_QUIET = 0.2  # of the air, the most that others may take while a sender is measured
_FREE, _NO_LOSS = 0.25, 0.1  # of the air: gained at no cost to count, and lost to be noise
_TRICKLE, _ALL_TRICKLES = 0.01, 0.05  # of the air; TCP is slow to come back from nothing
_REPAYMENT_S, _MOST_OWED_S = 4.0, 2.0
_BUDGET, _MOST_BUDGET_S = 0.04, 1.2  # of the air, for turns that nobody repays
_SETTLED_S, _LEAST_GAP_S, _HELD_GAP_S, _FREE_GAP_S = 0.9, 4.0, 20.0, 120.0
_CALM_S = 2.5  # TCP takes this long to get over a turn, and until then anybody may look short
_PATIENCE_S, _LONGEST_STEP_S = 3.0, 6.0
_LEAST_YIELD = 0.3  # of the radio's account: a sender with less has no more to send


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
    share: float = 0.0  # with what idle users lend it
    spare: float = math.inf  # airtime beyond that which costs the others nothing
    balance_s: float = 0.0  # airtime that it is owed
    unbooked_bits: float = 0.0
    turn_s: float = -math.inf  # when it was last measured
    suspect: bool = False  # of having changed since
    wait_s: float = _LEAST_GAP_S  # doubles with each turn that shows nothing new
    short_s: float = 0.0  # for how long it has had less than its share
    gains: bool = True  # whether its last turn raised its rate
    sample: Sample = field(default_factory=Sample)


@dataclass
class _Turn:
    user: _User
    before_bps: dict[_User, float]
    short: bool
    was_limited: bool
    step_s: float  # when this step began
    alone: bool  # which step it is
    known_bps: float  # its rate alone, before
    lifted: Sample = field(default_factory=Sample)
    lost: float = 0.0  # of the air, by the others, with its limit lifted
    taken_s: float = 0.0  # from the others, in all


class Air:
    """Call `grant` for each schedule and `step` a few times a second, then set `limits`."""

    def __init__(self, minors: Iterable[int]) -> None:
        self._users = {minor: _User() for minor in minors}
        self._busy: list[_User] = []
        self.shared = False  # whether anyone was ever seen to lose by the others
        self._yield = 0.0  # the best rate alone, over the radio's account of it
        self._budget_s = _MOST_BUDGET_S
        self._turn: _Turn | None = None
        self._now = 0.0
        self._turned_s = -math.inf

    def grant(self, claims: Mapping[int, Claim]) -> None:
        self._users = {minor: self._users[minor] for minor in claims}
        for minor, claim in claims.items():
            self._users[minor].claim = claim
        self._lend()
        self._limit()

    def hear(self, minor: int, radio_bps: float) -> None:
        """The radio's account of a sender's rate alone. Only its changes and ratios count."""
        self._users[minor].radio_bps = radio_bps

    def step(self, span_s: float, arrivals: Mapping[int, Arrivals]) -> None:
        self._now += span_s
        self._budget_s = min(_MOST_BUDGET_S, self._budget_s + _BUDGET * span_s)
        for minor, user in self._users.items():
            user.add(span_s, arrivals.get(minor, Arrivals()))
        self._lend()
        self._book(span_s)
        self._measure(span_s)
        if self._turn:
            self._follow(self._turn, span_s)
        elif len(self._busy) > 1:
            self._review(span_s)
        self._limit()

    @property
    def blind(self) -> bool:
        """Whether some sender is held to a rate before its own is known, which hides its time."""
        return any(
            u.limit_bps >= u.claim.most_bps < math.inf and not u.alone_bps for u in self._busy
        )

    def limits(self) -> dict[int, float]:
        return {minor: user.limit_bps for minor, user in self._users.items()}

    def take_airtime(self) -> dict[int, float]:
        """Seconds on the air since the last call, of those whose rate alone is known."""
        taken = {}
        for minor, user in self._users.items():
            if rate_bps := self._known_bps(user) or (user.peak_bps * self._runs_free(user)):
                taken[minor], user.unbooked_bits = user.unbooked_bits / rate_bps, 0.0
            elif self.blind:
                user.unbooked_bits = 0.0
        return taken

    def _runs_free(self, user: _User) -> bool:
        return not self.shared and (user.busy_s > _PATIENCE_S or len(self._busy) < 2)

    def _known_bps(self, user: _User) -> float:
        """Its rate on the air, or 0."""
        by_radio = self._yield * (user.radio_bps or 0.0)
        return max(user.alone_bps, _LEAST_YIELD * by_radio) if user.alone_bps else by_radio

    def _capacity_bps(self, user: _User) -> float:
        """A lower bound will do: it errs towards too little air."""
        return self._known_bps(user) or max(user.peak_bps, SLOW_BPS)

    def _lend(self) -> None:
        self._busy = [user for user in self._users.values() if user.busy_s]
        idle = max(0.0, 1 - sum(user.claim.share for user in self._busy))
        for user in self._busy:
            lent = min(idle, max(0.0, user.claim.most_share - user.claim.share))
            user.share = user.claim.share + lent
            idle -= lent

    def _book(self, span_s: float) -> None:
        self._yield = max(
            (
                u.alone_bps / u.radio_bps
                for u in self._users.values()
                if u.alone_bps and u.radio_bps
            ),
            default=0.0,
        )
        for user in self._users.values():
            used_s = user.last.bits / self._capacity_bps(user)
            user.unbooked_bits += user.last.bits
            if user.busy_s and user.spare < math.inf and (self._turn or user.limit_bps < math.inf):
                due_s = min(1.0, user.share + user.spare) * span_s
                user.balance_s = _within(user.balance_s + due_s - used_s, _MOST_OWED_S)
            else:
                user.balance_s *= math.exp(-span_s / _REPAYMENT_S)

    def _measure(self, span_s: float) -> None:
        """Whoever has the air to itself, be it by chance, by the schedule or in a turn."""
        # In so short a step, one packet of a trickle can look like a flood.
        loud_s = {
            user: max(0.0, user.last.bits - PACKET_BITS) / self._capacity_bps(user)
            for user in self._busy
        }
        all_loud_s, turn = sum(loud_s.values()), self._turn
        for user in self._users.values():
            its_turn = turn is not None and turn.user is user
            if not user.busy_s or user.limited or (turn and not (its_turn and turn.alone)):
                user.sample = Sample()
            elif all_loud_s - loud_s[user] <= _QUIET * span_s or (
                turn and self._now - turn.step_s > _PATIENCE_S  # somebody cannot be held
            ):
                others_s = (all_loud_s - loud_s[user]) * self.shared
                user.sample.add(span_s, user.last.bits, others_s)
                if user.sample.complete and not its_turn:
                    fresh_bps = user.sample.rate_bps
                    user.measured((fresh_bps + (user.alone_bps or fresh_bps)) / 2)
                    user.sample, user.turn_s, user.suspect = Sample(), self._now, False
            else:
                user.sample = Sample()

    def _review(self, span_s: float) -> None:
        """Take back spare air if somebody is short, or else begin the most pressing turn."""
        settled = [user for user in self._busy if user.busy_s >= _SETTLED_S]
        if len(settled) < 2:
            return
        for user in settled:
            user.short_s = user.short_s + span_s if self._is_short(user) else 0.0
        short = {user for user in settled if user.short_s > _SETTLED_S * self.shared}
        if self.shared and any(user.gains for user in short) and self._take_back_spare():
            return
        due = [user for user in settled if self._is_due(user, user in short)]
        if self._budget_s <= 0:
            due = [u for u in due if self._repays(u) and u.gains and u.balance_s > -0.1]
        if due:
            user = min(due, key=lambda u: (u not in short, u.turn_s, -u.share, -(u.radio_bps or 0)))
            before_bps = {u: max(u.rate_bps(), u.rate_bps(0.4)) for u in self._busy}
            held = user.limit_bps < user.claim.most_bps or user.limited
            known_bps = user.alone_bps or 0.0
            self._turn = _Turn(
                user, before_bps, user in short, held, self._now, not held, known_bps
            )
            user.sample = Sample()

    def _is_short(self, user: _User) -> bool:
        if self.shared and self._now < self._turned_s + _CALM_S:
            return False
        owed_bps = min(user.share * (user.alone_bps or 0.0), user.limit_bps)
        return not user.limited and user.rate_bps() + 3 * PACKET_BITS < _SHORT * owed_bps

    def _is_due(self, user: _User, short: bool) -> bool:
        at_cap = user.limit_bps >= user.claim.most_bps and user.limited
        if not user.claim.most_bps or (at_cap and not user.alone_bps):
            return False
        owes = user.balance_s < -_MOST_OWED_S / 10  # for its last turn
        if self.shared and user.alone_bps and (owes or self._now < self._turned_s + _CALM_S):
            return False
        if short or user.suspect:
            gap_s = user.wait_s if user.spare < math.inf else _SETTLED_S
        elif user.spare < math.inf and not at_cap:
            gap_s = max(_HELD_GAP_S, _LEAST_GAP_S * len(self._busy), 2 * user.wait_s)
        else:
            gap_s = _FREE_GAP_S
        return self._now - user.turn_s >= gap_s

    def _repays(self, user: _User) -> bool:
        return self.shared and user.share >= 0.25 / len(self._busy)

    def _take_back_spare(self) -> bool:
        """Whether a busy user had any. Its next turn will tell if it can have it again."""
        mattered = sum(user.spare > 0 and user is not self._fastest() for user in self._busy)
        for user in self._users.values():
            user.suspect |= user.spare > 0 and self._now - user.turn_s > _LEAST_GAP_S
            user.spare = 0.0
        return mattered > 0

    def _follow(self, turn: _Turn, span_s: float) -> None:
        user = turn.user
        others = [other for other in turn.before_bps if other is not user and other.busy_s]
        load = sum(bps / self._capacity_bps(u) for u, bps in turn.before_bps.items())
        lost_s = sum(
            (turn.before_bps[other] * span_s - other.last.bits) / self._capacity_bps(other)
            for other in others
        )
        turn.taken_s += lost_s / max(1.0, load)
        if not turn.alone and not user.limited:
            turn.lifted.add(span_s, user.last.bits)
            turn.lost += (lost_s / span_s - turn.lost) * span_s / turn.lifted.span_s
        if not turn.alone and turn.lifted.complete:
            turn.alone, turn.step_s = True, self._now
            if user.alone_bps and self._is_free(turn):
                self._end(turn)
        elif turn.alone and user.sample.complete:
            user.measured(user.sample.rate_bps)
            self._end(turn)
        elif not user.busy_s or self._now - turn.step_s > _LONGEST_STEP_S:
            self._end(turn)

    def _gained(self, turn: _Turn) -> float:
        """Of the air, with its limit lifted."""
        return (turn.lifted.rate_bps - turn.before_bps[turn.user]) / self._capacity_bps(turn.user)

    def _is_free(self, turn: _Turn) -> bool:
        return self._gained(turn) > _FREE and turn.lost < _NO_LOSS

    def _end(self, turn: _Turn) -> None:
        user, before_bps = turn.user, turn.before_bps[turn.user]
        best_bps = max(user.sample.rate_bps, turn.lifted.rate_bps)
        user.gains = best_bps > _GAIN * before_bps + PACKET_BITS
        user.sample, user.turn_s, user.suspect = Sample(), self._now, False
        self._turn, self._turned_s = None, self._now
        same = 1 / _GAIN < turn.known_bps / (user.alone_bps or math.inf) < _GAIN
        user.wait_s = min(2 * user.wait_s, _FREE_GAP_S / 2) if same else _LEAST_GAP_S
        if turn.was_limited:
            if self._is_free(turn):
                user.spare, user.balance_s = math.inf, 0.0
            elif (spare := self._gained(turn) - turn.lost) > _FREE:
                user.spare += spare - _NO_LOSS
                user.suspect, user.wait_s = True, _LEAST_GAP_S  # There may be more.
        elif user.gains and (not self.shared or before_bps < _SHORT * user.share * best_bps):
            self.shared = True
            self._take_back_spare()
        if turn.short and same:  # if its own link has not changed, another's has
            for other in self._busy:
                other.suspect |= other is not user and other.spare < math.inf
        if not (user.gains and self._repays(user)):
            self._budget_s -= max(0.0, turn.taken_s) * (1 if user.gains else 2)

    def _fastest(self) -> _User | None:
        """Wi-Fi gives equal packets to those who ask, so only the fastest cannot crowd others."""
        return max(self._busy, key=lambda u: u.share * self._capacity_bps(u), default=None)

    def _limit(self) -> None:
        turn, fastest = self._turn, self._fastest()
        trickle = min(_TRICKLE, _ALL_TRICKLES / (len(self._busy) or 1))
        for user in self._users.values():
            most_bps = user.claim.most_bps
            if turn and user is turn.user:
                share = math.inf
                if user.alone_bps and most_bps:  # or the cap would keep its old rate true for ever
                    most_bps = math.inf
            elif turn and turn.alone and user.busy_s:
                share = trickle
            elif (
                not user.busy_s
                or user.spare == math.inf
                or (user is fastest and user.claim.most_share >= 1)
            ):
                share = math.inf
            else:
                share = min(user.share + user.spare, user.claim.most_share)
                share = max(trickle, share + _within(user.balance_s / _REPAYMENT_S, 0.7 * share))
            user.limit_bps = min(most_bps, max(SLOW_BPS, share * self._capacity_bps(user)))


def _within(value: float, bound: float) -> float:
    return min(max(value, -bound), bound)
