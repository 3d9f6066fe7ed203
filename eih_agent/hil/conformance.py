"""`eih hil check`: play the agent against one unit, and see which rules it keeps.

Each rule is judged from the wire alone, and leans on the others as little as it can, so that one
mistake in a unit fails one rule.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import msgpack

from eih_agent.hil.findings import Finding
from eih_agent.hil.unit_under_test import Heard, UnitUnderTest
from firmware_bridge.protocol import Ack, Hello, Rejection, Schedule, encode, fallback
from firmware_bridge.protocol.codec import as_map
from firmware_bridge.protocol.limits import MAX_COUNTER

_HEARTBEAT_S = 1.0
_SLACK_S = 0.5
_SHORT_LEASE_S = 0.5
_LONG_LEASE_S = 60.0
_TIMED_SCHEDULES = 4
_RECONNECT_S = 3.0


class _Broken(Exception):
    """The unit broke the rule in hand. The text says how."""


class Conformance:
    """`plan` is a schedule that the unit can apply. It alternates with equal shares."""

    def __init__(self, tested: UnitUnderTest, plan: Schedule, ack_s: float, wait_s: float) -> None:
        self._tested = tested
        self._plans = plan, fallback(plan)
        self._ack_s = ack_s
        self._wait_s = wait_s
        self._patience_s = ack_s + _HEARTBEAT_S + _SLACK_S
        self._last = plan  # the newest that was sent
        self._boot = 0
        self._falls_back = False

    def findings(self) -> list[Finding]:
        rules: dict[str, Callable[[], str]] = {
            "join": self._join,
            "heartbeat": self._heartbeat,
            "ack_time": self._ack_time,
            "order": self._order,
            "lease": self._lease,
            "duplicates": self._duplicates,
            "restart": self._restart,
            "unknown_fields": self._unknown_fields,
            "bad_message": self._bad_message,
        }
        findings: list[Finding] = []
        obstacle = None
        for name, rule in rules.items():
            if obstacle:
                findings.append(Finding(name, "skip", obstacle))
                continue
            try:
                findings.append(Finding(name, "pass", rule()))
            except _Broken as error:
                findings.append(Finding(name, "fail", str(error)))
                if name == "join":
                    obstacle = "the unit did not join"
                elif self._tested.gone:
                    obstacle = "the unit is gone"
        return [*findings, self._encoding()]

    def _join(self) -> str:
        heard, hello = self._hello("no hello came", self._wait_s)
        if hello.epoch > MAX_COUNTER // 2:
            raise _Broken(f"its hello names epoch {hello.epoch}, which no agent can follow")
        self._boot = heard.boot
        self._last = replace(self._last, epoch=hello.epoch + 2, sequence=100)
        self._deliver(self._next(), "its first schedule")
        return f"{self._tested.unit} joined as {', '.join(hello.roles)} and applied a schedule"

    def _heartbeat(self) -> str:
        since = time.monotonic()  # a unit may well say hello twice as it joins
        self._expect(
            lambda heard: isinstance(heard.body, Hello) and heard.at > since + _HEARTBEAT_S / 2,
            "left alone, it said no hello",
            self._patience_s + _HEARTBEAT_S / 2,
        )
        return "left alone, it goes on saying hello"

    def _ack_time(self) -> str:
        slowest_s = max(self._deliver(self._next()) for _ in range(_TIMED_SCHEDULES))
        detail = f"the slowest of {_TIMED_SCHEDULES} acks took {slowest_s * 1000:.1f} ms"
        if slowest_s > self._ack_s:
            raise _Broken(f"{detail}, over the limit of {self._ack_s * 1000:g} ms")
        return detail

    def _order(self) -> str:
        newest = self._next()
        self._deliver(newest)
        # Later schedules are newer by any reading, so a unit that misreads fails here alone.
        self._last = replace(newest, epoch=newest.epoch + 1, sequence=newest.sequence + 2000)
        for what, older in {
            "an older sequence": replace(newest, sequence=1),
            "an older epoch with a higher sequence": replace(
                newest, epoch=newest.epoch - 1, sequence=newest.sequence + 1000
            ),
        }.items():
            self._tested.send(encode(older))
            self._expect(
                lambda heard: isinstance(heard.body, Hello),
                f"it did not answer {what} with a hello",
                never=(older, f"it took {what}"),
            )
        newer = replace(newest, epoch=newest.epoch + 1, sequence=newest.sequence - 1)
        self._deliver(newer, "a newer epoch with a lower sequence")
        return "it ignores older schedules, and compares epochs before sequences"

    def _lease(self) -> str:
        short = self._next(_SHORT_LEASE_S)
        sent = time.monotonic()
        self._deliver(short)
        silence = f"after a lease of {_SHORT_LEASE_S:g} s, no hello had `fallback`"
        held_s = self._expect(_on_fallback, silence, _SHORT_LEASE_S + self._patience_s).at - sent
        detail = f"a lease of {_SHORT_LEASE_S:g} s ended in the fallback after {held_s:.2f} s"
        if held_s < 0.95 * _SHORT_LEASE_S:
            raise _Broken(detail)
        self._deliver(self._next(), "the schedule after its fallback")
        self._tested.send(encode(replace(self._last, sequence=0)))  # asks for a hello
        answer = self._tested.wait(lambda heard: isinstance(heard.body, Hello), self._patience_s)
        if answer and _on_fallback(answer):
            raise _Broken("its hello still had `fallback` after a newer schedule")
        self._falls_back = True
        return detail

    def _duplicates(self) -> str:
        schedule = self._next()
        self._deliver(schedule)
        self._deliver(schedule, "the same schedule again")
        if not self._falls_back:
            return "it acks a repeat; whether that renews the lease could not be seen"
        schedule = self._next(_SHORT_LEASE_S)
        self._deliver(schedule)
        give_up = time.monotonic() + _SHORT_LEASE_S + self._patience_s
        while not self._tested.wait(_on_fallback, _SHORT_LEASE_S / 4):
            if time.monotonic() > give_up or self._tested.ended:
                raise _Broken(
                    f"repeats of a schedule kept its lease alive{self._tested.why_silent()}"
                )
            self._tested.send(encode(schedule))
        return "it acks a repeat, and does not renew the lease for it"

    def _restart(self) -> str:
        applied = self._next()
        self._deliver(applied)
        self._tested.restart_agent()
        heard, hello = self._hello("no hello came to a restarted agent", _RECONNECT_S)
        # A unit that starts afresh with each connection has applied nothing, and may say so.
        if heard.boot == self._boot and (hello.epoch, hello.sequence) != applied.version:
            raise _Broken(
                f"it told a restarted agent that it had applied {hello.epoch, hello.sequence}, "
                f"not {applied.version}"
            )
        self._deliver(self._next(), "a restarted agent's schedule")
        if not self._tested.program:
            return "it tells a restarted agent what it last applied"
        self._tested.restart_unit()
        boot = self._hello("started again, it said no hello", self._wait_s)[0].boot
        if boot == heard.boot:
            raise _Broken(f"started again, it still had boot {boot}")
        self._deliver(self._next(), "its first schedule after starting again")
        return "it tells a restarted agent what it last applied, and restarts with a new boot"

    def _unknown_fields(self) -> str:
        schedule = self._next()
        frame = msgpack.packb({"added_later": {"levels": [1, 2.5, "x", None]}} | as_map(schedule))
        self._deliver(schedule, "a schedule with a field from a later release", frame)
        return "it ignores a field that it does not know"

    def _bad_message(self) -> str:
        good = self._next()
        bad = self._next()  # the newer, so that a unit that takes it cannot hide it behind `good`
        for frame in (
            b"\xc1",
            encode(bad)[:-3],
            msgpack.packb([1, 2, 3]),
            msgpack.packb(as_map(bad) | {"v": 2}),
            msgpack.packb({"v": 1, "type": "added_later"}),
            encode(Rejection("only a test; this needs no answer")),
            encode(good),
        ):
            self._tested.send(frame)
        self._expect(
            lambda heard: heard.body == Ack(*good.version),
            "after messages that it cannot read, it did not ack a schedule",
            never=(bad, "it took a schedule that was cut short or had v = 2"),
        )
        return "it drops what it cannot read, and carries on"

    def _encoding(self) -> Finding:
        if self._tested.flaw:
            return Finding("encoding", "fail", self._tested.flaw)
        if not self._tested.messages:
            return Finding("encoding", "skip", "the unit did not join")
        return Finding(
            "encoding", "pass", f"all {self._tested.messages} of its messages were sound"
        )

    def _next(self, lease_s: float = _LONG_LEASE_S) -> Schedule:
        epoch, sequence = self._last.epoch, self._last.sequence + 1
        plan = self._plans[sequence % 2]
        self._last = replace(plan, epoch=epoch, sequence=sequence, lease_s=lease_s)
        return self._last

    def _deliver(self, schedule: Schedule, what: str = "a schedule", frame: bytes = b"") -> float:
        """Send a schedule that must be applied. Returns how long its ack took."""
        sent = time.monotonic()
        self._tested.send(frame or encode(schedule))
        heard = self._expect(
            lambda heard: isinstance(heard.body, Ack) and _names(heard, schedule),
            f"it did not ack {what}",
            self._patience_s + self._ack_s,
        )
        if isinstance(heard.body, Ack) and heard.body.error is not None:
            raise _Broken(f"it could not apply {what}: {heard.body.error}")
        return heard.at - sent

    def _hello(self, silence: str, timeout_s: float) -> tuple[Heard, Hello]:
        heard = self._expect(lambda heard: isinstance(heard.body, Hello), silence, timeout_s)
        assert isinstance(heard.body, Hello)
        return heard, heard.body

    def _expect(
        self,
        wanted: Callable[[Heard], object],
        silence: str,
        timeout_s: float | None = None,
        never: tuple[Schedule, str] | None = None,
    ) -> Heard:
        """`never` is a schedule that the unit must not claim to have applied, and what to say."""

        def decisive(heard: Heard) -> object:
            if never and _names(heard, never[0]) and not getattr(heard.body, "error", None):
                raise _Broken(never[1])
            return wanted(heard)

        timeout_s = timeout_s or self._patience_s
        if heard := self._tested.wait(decisive, timeout_s):
            return heard
        within = "" if self._tested.ended else f" within {timeout_s:g} s"
        raise _Broken(f"{silence}{within}{self._tested.why_silent()}")


def _names(heard: Heard, schedule: Schedule) -> bool:
    return (heard.body.epoch, heard.body.sequence) == schedule.version


def _on_fallback(heard: Heard) -> bool:
    return isinstance(heard.body, Hello) and bool(heard.body.fallback)
