"""The `serial` driver: schedules go to a radio's microcontroller, and channel samples come back.

| Event                                    | The driver                                          |
|------------------------------------------|-----------------------------------------------------|
| a schedule                               | sends it under a new sequence, and waits for its ack |
| no ack in time                           | sends it again; after the last try, fails           |
| a status that names another sequence     | sends the schedule in force, with the lease left    |
| a bad frame                              | drops it                                            |
| the device goes                          | fails each schedule, and keeps trying to open it    |
| it stops                                 | releases the radio                                  |
"""

import secrets
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import structlog

from firmware_bridge.drivers.driver import Driver, DriverError, Show
from firmware_bridge.drivers.serial import frames
from firmware_bridge.drivers.serial.port import Port, Unplugged
from firmware_bridge.protocol import Channel, Report, Schedule
from firmware_bridge.throttle import ThrottledLog

_TRIES = 4
_REFUSALS = {
    1: "the firmware finds the frame malformed",
    2: "the firmware has room for {} users; build it with a larger EIH_MAX_USERS",
    3: "the firmware finds the shares larger than the band",
    4: "the radio refuses the schedule, with its own code {}",
}


@dataclass(frozen=True)
class SerialOptions:
    device: str
    baud: int
    ack_timeout_s: float
    nodes: Mapping[str, int]  # any other user's node is the CRC-32 of its id


class _InForce(NamedTuple):
    sequence: int
    lease_end_s: float
    table: bytes

    def frame(self) -> bytes:
        return frames.schedule_frame(self.sequence, self.lease_end_s - time.monotonic(), self.table)


class SerialDriver(Driver):
    roles = ("radio",)
    interval_s = 0.25

    def __init__(self, options: SerialOptions, show: Show | None = None) -> None:
        self._options = options
        self._show = show
        self._port = Port(options.device, options.baud)
        self._reader = frames.Reader()
        # A random start, or the firmware could take a new driver's first frame for a repeat.
        self._sequence = 0 if show else secrets.randbits(32)
        self._in_force: _InForce | None = None
        self._sent = False
        self._resend_s = 0.0
        self._users: dict[int, str] = {}
        self._reports: list[Report] = []
        self._bad_frame: frames.FrameError | None = None
        self._log = ThrottledLog(structlog.get_logger())

    def fileno(self) -> int:
        return self._port.fileno()

    def start(self) -> None:
        if not self._show:
            try:
                self._port.open()
            except Unplugged as error:
                self._log.warning("waiting_for_device", reason=str(error))

    def stop(self) -> None:
        if self._sent and not self._show:
            sequence = self._next_sequence()
            with suppress(DriverError):  # then the firmware's lease runs out by itself
                self._exchange(sequence, lambda: frames.release_frame(sequence))
        self._port.close()

    def apply(self, schedule: Schedule) -> None:
        users = self._by_node(schedule.users)
        table = frames.share_table(schedule, list(users))
        sequence = self._next_sequence()
        if self._show:
            for (node, user), hertz in zip(users.items(), schedule.bandwidth_hz, strict=True):
                self._show(f"# node {node} ({user}): {int(hertz)} Hz")
            data = frames.schedule_frame(sequence, schedule.lease_s, table)
            self._show(f"{self._options.device}: {data.hex(' ')}")
            return
        wanted = _InForce(sequence, time.monotonic() + schedule.lease_s, table)
        self._exchange(sequence, wanted.frame)
        self._in_force, self._users = wanted, users

    def tend(self) -> list[Report]:
        if self._show:
            return []
        statuses = [message for message in self._receive(0) if isinstance(message, frames.Status)]
        if self._in_force and statuses and statuses[-1].sequence != self._in_force.sequence:
            self._restore(self._in_force.frame())
        reports, self._reports = self._reports, []
        return reports

    def _restore(self, data: bytes) -> None:
        if (now := time.monotonic()) >= self._resend_s:  # on a slow line, the last may be under way
            self._log.warning("firmware_lost_the_schedule")
            self._resend_s = now + self._port.seconds_for(data)
            self._port.write(data)

    def _by_node(self, users: Sequence[str]) -> dict[int, str]:
        by_node: dict[int, str] = {}
        for user in users:
            node = self._options.nodes.get(user, zlib.crc32(user.encode()))
            if by_node.setdefault(node, user) != user:
                raise DriverError(
                    f"{by_node[node]!r} and {user!r} are both node {node}; "
                    "give one another in a [[serial.user]]"
                )
        return by_node

    def _next_sequence(self) -> int:
        self._sequence = self._sequence % frames.MAX_U32 + 1
        return self._sequence

    def _exchange(self, sequence: int, build: Callable[[], bytes]) -> None:
        self._bad_frame = None
        for _ in range(_TRIES):
            data = build()
            self._port.write(data)
            self._sent = True
            wait_s = self._port.seconds_for(data) + self._options.ack_timeout_s
            if ack := self._ack(sequence, time.monotonic() + wait_s):
                if ack.result:
                    refusal = _REFUSALS.get(ack.result, f"the firmware answers {ack.result}")
                    raise DriverError(refusal.format(ack.detail))
                return
        hint = f"{self._bad_frame}; " if self._bad_frame else ""
        raise DriverError(
            f"no ack from {self._options.device} in {_TRIES} tries; {hint}"
            "check the firmware, the wiring and serial.baud"
        )

    def _ack(self, sequence: int, deadline_s: float) -> frames.Ack | None:
        while True:
            left_s = deadline_s - time.monotonic()
            for message in self._receive(left_s):
                if isinstance(message, frames.Ack) and message.sequence == sequence:
                    return message
            if left_s <= 0:
                return None

    def _receive(self, timeout_s: float) -> list[frames.Ack | frames.Status]:
        """Samples and bad frames are dealt with here, whoever is waiting."""
        answers: list[frames.Ack | frames.Status] = []
        for message in self._reader.feed(self._port.read(timeout_s)):
            if isinstance(message, frames.FrameError):
                self._bad_frame = message
                self._log.warning("bad_frame", reason=str(message))
            elif isinstance(message, frames.Samples):
                self._keep(message)
            else:
                answers.append(message)
        return answers

    def _keep(self, samples: frames.Samples) -> None:
        users, values = [], []
        for node, value in zip(samples.nodes, samples.values, strict=True):
            if node in self._users:
                users.append(self._users[node])
                values.append(value)
            elif self._in_force:
                self._log.warning("sample_from_unknown_node", node=node)
        if users:
            self._reports.append(Channel(users, values, samples.kind))
