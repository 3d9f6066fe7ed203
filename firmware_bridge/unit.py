"""All that a unit needs to join the hub: connect, take schedules, ack, report and fall back.

| Event                        | The unit                                             |
|------------------------------|------------------------------------------------------|
| connected, and each second   | says hello, with the version it last applied         |
| several schedules waiting    | looks at the newest only                             |
| a newer schedule             | applies it, acks, and starts its lease               |
| `apply` raises               | acks with the error, and keeps the old lease         |
| the same schedule again      | acks again                                           |
| an older schedule            | says hello, so that the agent catches up             |
| the lease runs out           | applies `fallback` of the last schedule, says hello  |
| the fallback fails           | tries it again each second                           |
| a request                    | answers with what `serves[action]` returns or raises |
"""

import itertools
import math
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import structlog
import zmq

from firmware_bridge import transport
from firmware_bridge.keys import ClientKeys
from firmware_bridge.protocol import (
    Ack,
    Answer,
    Hello,
    ProtocolError,
    Rejection,
    Report,
    Request,
    Schedule,
    UnitMessage,
    decode_from_agent,
    decode_from_unit,
    encode,
    fallback,
)
from firmware_bridge.protocol.limits import MAX_TEXT_CHARS, MAX_UNIT_ALERTS
from firmware_bridge.throttle import ThrottledLog

_HELLO_INTERVAL_S = 1.0
_FALLBACK_RETRY_S = 1.0
_MOST_DRAINED = 256
_DEAD_S = 15


class Unit:
    """One connection to the agent. Use it from one thread, and call `poll` in a loop.

    `roles` are any of "radio", "compute" and "backhaul"; with none, the unit only reports.
    `speed` runs the unit's clock faster than real time, to match an agent on a test bench.
    """

    def __init__(
        self,
        name: str,
        roles: Sequence[str] = (),
        apply: Callable[[Schedule], object] = lambda schedule: None,
        *,
        endpoint: str | None = None,
        keys: ClientKeys | None = None,
        speed: float = 1.0,
    ) -> None:
        self.name = name
        self.schedule: Schedule | None = None  # what is in force, be it the fallback
        self.fallen_back = False
        self.alerts: dict[str, str] = {}  # text by kind; the operator sees each while it is here
        self.serves: dict[str, Callable[[Request], Answer]] = {}  # by action
        self._roles = list(roles)
        self._apply = apply
        self._speed = speed
        self._boot = secrets.randbits(63)
        self._started = time.monotonic()
        self._lease_end_s = math.inf
        self._next_hello_s = 0.0
        self._endpoint = endpoint or transport.default_endpoint()
        self._redial_at = math.inf
        self._unsent: Hello | Ack | None = None
        self._log = ThrottledLog(structlog.get_logger(unit=name))
        decode_from_unit(self._frame(Hello(self._roles)))  # a bad name or role fails here

        self._context: transport.Context = zmq.Context()
        try:
            self._socket = transport.open_socket(self._context, zmq.DEALER, 256, _DEAD_S)
            self._socket.immediate = 1  # with no agent, drop reports and do not queue stale ones
            if keys:
                keys.secure(self._socket)
            self._handshakes = self._socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED)
            transport.connect(self._socket, self._endpoint)
        except BaseException:
            self._context.destroy(0)
            raise
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._handshakes, zmq.POLLIN)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        if failure is None and not self._roles and not self._context.closed:
            self._send(Hello(leaving=True))  # so that the operator is not told of a loss
        self.close()

    def close(self) -> None:
        """Leave, giving the last reports half a second to go out."""
        if not self._context.closed:
            self._socket.disable_monitor()
            self._context.destroy(linger=500)

    def now(self) -> float:
        """Seconds on this unit's clock, which dates its messages."""
        return (time.monotonic() - self._started) * self._speed

    def report(self, report: Report, wait_s: float = 0.0) -> bool:
        """Send a report. False if the agent could not take it within `wait_s`.

        Losing one is harmless, as long as totals are sent again with the next.
        """
        if wait_s > 0:
            self._socket.poll(math.ceil(wait_s / self._speed * 1000), zmq.POLLOUT)
        if self._unsent:  # or a unit's own reports could crowd out what renews its lease
            self._answer(self._unsent)
        return not self._unsent and self._send(report)

    def watch(self, source: transport.Socket | int) -> None:
        """Make `poll` return early while this socket or file descriptor is readable."""
        self._poller.register(source, zmq.POLLIN)

    def poll(self, timeout_s: float = 0.0) -> None:
        """Serve the connection until something happens, for `timeout_s` at most."""
        now = self.now()
        wait_s = min(timeout_s, self._next_hello_s - now, self._lease_end_s - now)
        ready = dict(self._poller.poll(max(0, math.ceil(wait_s / self._speed * 1000))))
        if self._handshakes in ready:
            self._handshakes.recv_multipart()
            self._socket.poll(10, zmq.POLLOUT)  # the pipe may open just after the handshake
            self._next_hello_s = 0.0
        if self._socket in ready and (schedule := self._drain()):
            self._take(schedule)
        if self.schedule and self.now() >= self._lease_end_s:
            self._log.warning("lease_expired", sequence=self.schedule.sequence)
            self.fallen_back = True
            if self._try_to_apply(fallback(self.schedule)) is None:
                self._lease_end_s, self._next_hello_s = math.inf, 0.0
            else:
                self._lease_end_s = self.now() + _FALLBACK_RETRY_S
        if time.monotonic() >= self._redial_at:  # A tunnel can die while its TCP stays up.
            self._redial_at = time.monotonic() + _DEAD_S
            self._socket.disconnect(self._endpoint)
            transport.connect(self._socket, self._endpoint)
        if self.now() >= self._next_hello_s:
            self._answer(self._hello())
            self._next_hello_s = self.now() + _HELLO_INTERVAL_S

    def _applied(self) -> tuple[int, int]:
        return self.schedule.version if self.schedule else (0, 0)

    def _hello(self) -> Hello:
        shown = itertools.islice(self.alerts.items(), MAX_UNIT_ALERTS)
        return Hello(
            self._roles,
            *self._applied(),
            fallback=(self.fallen_back and self._lease_end_s == math.inf) or None,
            alerts={kind: _sendable(text) for kind, text in shown} or None,
            serves=list(self.serves) or None,
        )

    def _drain(self) -> Schedule | None:
        """Take what has come, and return the newest schedule in it."""
        newest = None
        for _ in range(_MOST_DRAINED):
            try:
                message = decode_from_agent(self._socket.recv(zmq.NOBLOCK))
            except zmq.Again:
                break
            except ProtocolError as error:
                self._log.warning("bad_message", reason=str(error))
                continue
            if isinstance(message, Rejection):
                self._log.warning("rejected_by_agent", reason=message.reason)
            elif isinstance(message, Request):
                self._serve(message)
            elif newest is None or message.version > newest.version:
                newest = message
        return newest

    def _take(self, schedule: Schedule) -> None:
        if self._roles and self._endpoint.startswith("tcp://"):
            self._redial_at = time.monotonic() + schedule.lease_s / self._speed + _DEAD_S
        if schedule.version < self._applied():
            self._next_hello_s = 0.0
            return
        error = None
        if schedule.version > self._applied():
            lease_end_s = self.now() + schedule.lease_s
            error = self._try_to_apply(schedule)
            if error is None:
                self._lease_end_s = lease_end_s
                self.fallen_back = False
        self._answer(Ack(*schedule.version, error))

    def _try_to_apply(self, schedule: Schedule) -> str | None:
        try:
            self._apply(schedule)
        except Exception as failure:  # whatever the hardware does, the unit stays on the line
            text = _sendable(str(failure) or type(failure).__name__)
            self._log.warning("apply_failed", sequence=schedule.sequence, error=text)
            return text
        self.schedule = schedule
        return None

    def _serve(self, request: Request) -> None:
        try:
            if request.action not in self.serves:
                raise ProtocolError(f"this unit does not serve {request.action}")
            answer = self.serves[request.action](request)
            error, note = (text and _sendable(text) for text in (answer.error, answer.note))
            answer = replace(answer, number=request.number, error=error, note=note)
            decode_from_unit(self._frame(answer))  # so that the operator hears of a bad one
        except Exception as failure:
            answer = Answer(request.number, _sendable(str(failure) or type(failure).__name__))
            self._log.warning("request_failed", action=request.action, error=answer.error)
        self._send(answer)

    def _frame(self, body: Hello | Ack | Answer | Report) -> bytes:
        return encode(UnitMessage(self.name, self._boot, self.now(), body))

    def _answer(self, body: Hello | Ack) -> None:
        self._unsent = None if self._send(body) else body

    def _send(self, body: Hello | Ack | Answer | Report) -> bool:
        try:
            self._socket.send(self._frame(body), zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True


def _sendable(text: str) -> str:
    return text.encode(errors="replace").decode()[:MAX_TEXT_CHARS]
