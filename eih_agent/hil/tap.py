"""The tap between the units and the agent. It passes frames on unchanged, unless a fault says not.

Each unit has its own connection to the agent, as it would with no bench between them.
"""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol

import zmq

from eih_agent.settings.hil import LINK_FAULTS, Fault
from firmware_bridge.protocol import (
    Hello,
    ProtocolError,
    Schedule,
    UnitMessage,
    decode_from_agent,
    decode_from_unit,
)
from firmware_bridge.protocol.limits import MAX_UNITS
from firmware_bridge.transport import Socket

_MOST_DELAYED = 10_000


@dataclass(eq=False)
class Link:
    unit: str
    real: bool
    router: Socket
    agent: Socket
    address: bytes = b""
    ended: bytes | None = None  # the address of a process that the bench has ended
    roles: set[str] = field(default_factory=set)
    held: tuple[bytes, Schedule] | None = None  # its newest schedule, until the tap opens


class Listener(Protocol):
    def from_unit(self, link: Link, message: UnitMessage, passed_on: bool) -> None:
        """Called as the unit says it, whatever a fault then does to it."""

    def to_unit(self, link: Link, schedule: Schedule) -> None:
        """Called as the unit gets it."""

    def from_agent(self, schedule: Schedule) -> None: ...

    def unreadable(self, sender: str, reason: str) -> None: ...


class Tap:
    """`dial` makes a connection to the agent, and has its argument called when that is readable."""

    def __init__(
        self,
        listener: Listener,
        dial: Callable[[Callable[[], None]], Socket],
        clock: Callable[[], float],
        faults: Sequence[Fault],
        seed: int,
    ) -> None:
        self.links: dict[str, Link] = {}
        self.stands_for: dict[str, str] = {}  # the role of each of the bench's own units
        self._listener = listener
        self._dial = dial
        self._clock = clock
        self._faults = [fault for fault in faults if fault.kind in LINK_FAULTS]
        self._random = random.Random(seed)
        self._open = False
        self._delayed: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def open(self) -> None:
        """Let schedules through, so that all units start the mission together."""
        self._open = True
        for link in self.links.values():
            if link.held:
                self._pass_down(link, *link.held)

    @property
    def due_s(self) -> float:
        return self._delayed[0][0] if self._delayed else math.inf

    def release_delayed(self) -> None:
        while self.due_s <= self._clock():
            heapq.heappop(self._delayed)[2]()

    def take_from_unit(self, router: Socket, real: bool) -> None:
        address, *frames = router.recv_multipart()
        try:
            if len(frames) != 1:
                raise ProtocolError("a message must be one frame")
            message = decode_from_unit(frames[0])
        except ProtocolError as error:
            link = next((link for link in self.links.values() if link.address == address), None)
            self._listener.unreadable(link.unit if link else "a unit", str(error))
            if link:
                _send(link.agent, frames)  # the agent's rejection tells the unit why
            return
        link = self._link_of(message.unit, router, real)
        if link and address != link.ended:
            link.router, link.address = router, address
            if real and isinstance(message.body, Hello):
                link.roles = set(message.body.roles)
            agent = link.agent
            passed_on = self._disturb(link, frames[0], lambda frame: _send(agent, [frame]))
            self._listener.from_unit(link, message, passed_on)

    def _link_of(self, unit: str, router: Socket, real: bool) -> Link | None:
        if unit not in self.links and len(self.links) < MAX_UNITS:
            link = Link(unit, real, router, self._dial(lambda: self._take_from_agent(unit)))
            if not real:
                link.roles = {self.stands_for[unit]}
            self.links[unit] = link
        return self.links.get(unit)

    def _take_from_agent(self, unit: str) -> None:
        link = self.links[unit]
        frame = link.agent.recv()
        message = None
        try:
            message = decode_from_agent(frame)
        except ProtocolError as error:
            self._listener.unreadable("the agent", str(error))
        if not isinstance(message, Schedule):
            self._pass_down(link, frame, None)
            return
        self._listener.from_agent(message)
        if self._open:
            self._pass_down(link, frame, message)
        else:
            link.held = frame, message

    def _pass_down(self, link: Link, original: bytes, schedule: Schedule | None) -> None:
        def deliver(frame: bytes) -> None:
            _send(link.router, [link.address, frame])
            if schedule and frame is original:
                self._listener.to_unit(link, schedule)

        self._disturb(link, original, deliver)

    def _disturb(self, link: Link, frame: bytes, deliver: Callable[[bytes], None]) -> bool:
        """Deliver what the faults in force make of `frame`. False if it is lost."""
        now, frames, delay_s = self._clock(), [frame], 0.0
        for fault in self._faults if self._open else ():
            aimed_here = fault.target == "agent" or fault.target in link.roles
            in_force = aimed_here and fault.at_s <= now < fault.end_s
            if not in_force or self._random.random() >= fault.probability:
                continue
            if fault.kind == "repeat":
                frames.append(frame)
            elif fault.kind == "malformed":
                frames.insert(0, frame[: self._random.randrange(len(frame) or 1)])
            elif fault.delay_s and len(self._delayed) < _MOST_DELAYED:
                delay_s += fault.delay_s
            else:
                return False

        def deliver_all() -> None:
            for each in frames:
                deliver(each)

        if delay_s:
            heapq.heappush(self._delayed, (now + delay_s, next(self._order), deliver_all))
        else:
            deliver_all()
        return True


def _send(socket: Socket, frames: list[bytes]) -> None:
    with suppress(zmq.Again):  # with the other end away, a unit's own socket would drop it too
        socket.send_multipart(frames, zmq.NOBLOCK)
