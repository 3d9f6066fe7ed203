"""Asks units on the operator's behalf, and keeps the relay's list of admitted sensors current."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from eih_agent.errors import Refusal
from eih_agent.state.journal import Admissions
from firmware_bridge.protocol import Answer, Hello, Request, UnitMessage

_PATIENCE_S = 3.0
_MOST_PENDING = 64


class _Server(NamedTuple):
    boot: int
    actions: Sequence[str]
    heard_at: float


class UnitRequests:
    """Call `tend` about once a second."""

    def __init__(self, send: Callable[[str, Request], None]) -> None:
        self._send = send
        self._servers: dict[str, _Server] = {}
        self._pending: dict[int, tuple[str, float, Callable[[Answer], None]]] = {}
        self._numbers = itertools.count(1)
        self._told: dict[str, tuple[int, Admissions]] = {}  # what each boot has, or is being sent

    def hear(self, message: UnitMessage) -> None:
        body = message.body
        if isinstance(body, Hello) and body.serves:
            self._servers[message.unit] = _Server(message.boot, body.serves, time.monotonic())
        elif isinstance(body, Answer) and self._pending.get(body.number, [""])[0] == message.unit:
            self._pending.pop(body.number)[2](body)

    def can(self, action: str) -> bool:
        recently = time.monotonic() - _PATIENCE_S
        return any(action in s.actions and s.heard_at > recently for s in self._servers.values())

    def ask(self, request: Request, done: Callable[[Answer], None]) -> None:
        names = [name for name, s in self._servers.items() if request.action in s.actions]
        if not names:
            raise Refusal("no relay that keeps a list of files has joined the hub")
        self._ask(names[0], request, done)

    def tend(self, admissions: Admissions) -> None:
        now = time.monotonic()
        for number, (name, due_at, done) in list(self._pending.items()):
            if now > due_at:
                del self._pending[number]
                done(Answer(error=f"the {name} did not answer; ask again"))
        for name, server in list(self._servers.items()):
            if now > server.heard_at + 10 * _PATIENCE_S:
                del self._servers[name]
                self._told.pop(name, None)
            elif "admissions" in server.actions and self._told.get(name) != (
                server.boot,
                admissions,
            ):
                self._tell(name, server.boot, admissions)

    def _tell(self, name: str, boot: int, admissions: Admissions) -> None:
        def done(answer: Answer) -> None:
            if answer.error:
                self._told.pop(name, None)

        keys, tokens = ([pair[n] for pair in admissions.values()] for n in (0, 1))
        self._told[name] = boot, admissions
        request = Request(0, "admissions", users=list(admissions), keys=keys, tokens=tokens)
        self._ask(name, request, done)

    def _ask(self, name: str, request: Request, done: Callable[[Answer], None]) -> None:
        if len(self._pending) >= _MOST_PENDING:
            done(Answer(error=f"the {name} is busy; ask again"))
            return
        number = next(self._numbers)
        self._pending[number] = name, time.monotonic() + _PATIENCE_S, done
        self._send(name, replace(request, number=number))
