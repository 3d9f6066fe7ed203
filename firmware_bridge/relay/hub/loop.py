"""The relay on the hub: one unit with all three roles, one loop, and one write for each batch."""

import math
import time
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import structlog

from firmware_bridge.keys import ClientKeys
from firmware_bridge.protocol import Progress, Schedule
from firmware_bridge.protocol.limits import MAX_USERS
from firmware_bridge.protocol.reports import ROLES
from firmware_bridge.relay.database import Batches
from firmware_bridge.relay.hub.allocation import Allocation
from firmware_bridge.relay.hub.backlog import Backlog
from firmware_bridge.relay.hub.computing import Computing
from firmware_bridge.relay.hub.forwarding import Forwarding
from firmware_bridge.relay.hub.intake import Intake
from firmware_bridge.relay.hub.processors import Command, Processor
from firmware_bridge.relay.hub.store import HELD, OUTPUT, RAW, Store, Stored
from firmware_bridge.relay.link import Caller, Listener, ServerKeys
from firmware_bridge.relay.wire import File
from firmware_bridge.throttle import ThrottledLog
from firmware_bridge.unit import Unit

MAX_WHOLE_FILE_BYTES = 64 << 20  # the loop copies such a file out of the store in one go
_REPORT_S = 0.25
_BUSY_STEP_S = 0.05
_AGENT_WAIT_S = 2.0
_DISK_RETRY_S = 1.0
_USERS_PER_REPORT = 2000
_TOTALS = ("received_bits", "computed_bits", "cycles", "output_bits", "sent_bits", "sent_raw_bits")


@dataclass(frozen=True)
class HubSettings:
    store: Path
    listen: str
    collector: str
    core_cps: float
    workers: int = 1
    processor: Processor = "zlib"
    processors: Mapping[str, Processor] = field(default_factory=dict)  # by user
    pace_uploads: bool = False
    sensor_keys: ServerKeys | None = None
    collector_keys: ClientKeys | None = None
    agent: str | None = None
    agent_keys: ClientKeys | None = None
    # These two hold until the agent is first heard.
    paused: Collection[str] = ()
    storage_bytes: float = math.inf

    def processor_of(self, user: str) -> Processor:
        return self.processors.get(user, self.processor)


class Hub:
    """Call `step` in a loop. Closing `stack` stops it cleanly, and so does a kill."""

    def __init__(self, stack: ExitStack, settings: HubSettings) -> None:
        self._settings = settings
        self._log = ThrottledLog(structlog.get_logger())
        self._store = store = Store(settings.store)
        stack.callback(store.close)
        self._backlog = backlog = Backlog(store)
        listener = Listener(stack, settings.listen, settings.sensor_keys, "relay")
        self._caller: Caller[Stored] = Caller(stack, settings.collector, settings.collector_keys)
        self._intake = Intake(listener, store, settings.pace_uploads)
        self._forwarding = Forwarding(self._caller, backlog, settings.processor_of)
        self._computing = Computing(
            stack,
            backlog,
            settings.processor_of,
            settings.core_cps,
            settings.workers,
            settings.store / "scratch",
        )
        self._unit = stack.enter_context(
            Unit("relay", ROLES, self._apply, endpoint=settings.agent, keys=settings.agent_keys)
        )
        for socket in (*listener.sockets, *self._caller.sockets):
            self._unit.watch(socket)
        self._unit.watch(self._computing.finished_fd)
        self._batches = Batches()
        self._users: list[str] = []  # the schedule's, or without one all that have been seen
        self._seen = set(store.users)
        self._unscheduled_s = time.monotonic() + _AGENT_WAIT_S
        self._report_s = self._disk_retry_s = 0.0
        stack.push(lambda failure, *_: None if failure else self._write())

    def step(self) -> None:
        now = time.monotonic()
        wake_s = min(self._report_s, now + (_BUSY_STEP_S if self._store.size else math.inf))
        if self._has_writes():
            wake_s = min(wake_s, self._batches.due_s)
        self._unit.poll(wake_s - now)

        now = time.monotonic()
        announced = set(self._intake.listen(now))
        if self._unit.schedule is None:
            self._go_without_the_agent(announced, now)
        self._computing.collect(now, self._batches.stall_s)
        self._forwarding.collect(now, self._batches.stall_s)
        if self._has_writes() and now >= self._batches.due_s:
            self._serve(now)  # so that nothing idles while the disk is busy
            with self._batches.writing():
                self._write()
        now = time.monotonic()
        self._intake.disk_failing = self._forwarding.disk_failing = now < self._disk_retry_s
        self._intake.grant(now)
        self._serve(now)
        if now >= self._report_s:
            self._report_s = now + _REPORT_S
            self._intake.forget_the_replaced(now)
            self._forwarding.release_the_stalled(now)
            self._report(now)
            self._store.tidy()

    def progress(self) -> dict[str, object]:
        def total_bytes(name: str) -> int:
            return round(sum(totals[name] for totals in self._backlog.totals.values()) / 8)

        return {
            "waiting_bytes": self._intake.waiting_bytes().total(),
            "received_bytes": total_bytes("received_bits"),
            "stored_bytes": self._store.size,
            "computed_bytes": total_bytes("computed_bits"),
            "sent_bytes": total_bytes("sent_bits"),
            "agent": self._unit.schedule is not None and not self._unit.fallen_back,
            "collector": self._caller.connected,
        }

    def _apply(self, schedule: Schedule) -> None:
        self._obey(list(schedule.users), Allocation.of(schedule))

    def _go_without_the_agent(self, announced: set[str], now: float) -> None:
        if len(self._seen) < MAX_USERS:
            self._seen |= announced
        if now >= self._unscheduled_s and len(self._seen) > len(self._users):
            users, settings = sorted(self._seen), self._settings
            self._obey(
                users, Allocation.unscheduled(users, settings.paused, settings.storage_bytes)
            )

    def _obey(self, users: list[str], allocation: Allocation) -> None:
        self._users = users
        for user in self._backlog.totals.keys() - users:
            del self._backlog.totals[user]
        self._intake.allocation = allocation
        self._computing.obey(allocation)
        self._forwarding.obey(allocation)

    def _serve(self, now: float) -> None:
        for lent in False, True:
            if now >= self._disk_retry_s:
                self._computing.serve(lent)
            self._forwarding.serve(now, lent)

    def _has_writes(self) -> bool:
        return bool(self._intake.arrivals or self._backlog.changes)

    def _write(self) -> None:
        """On a full disk, give up what needs room, and still delete what has been delivered."""
        arrivals = [chunk for _, chunk in self._intake.arrivals]
        for _ in range(2):
            try:
                with self._store.transaction():
                    self._backlog.write()
                    added = [c for c in arrivals if self._store.add(c, self._keeps_whole(c.file))]
            except OSError as error:
                self._log.warning("cannot_store", reason=str(error))
                self._disk_retry_s = time.monotonic() + _DISK_RETRY_S
                self._intake.disk_failing = True
                self._backlog.drop_what_needs_room()
                arrivals = []
            else:
                self._backlog.written()
                for chunk in added:
                    totals = self._backlog.totals[chunk.file.user]
                    totals["received_bits"] += 8 * max(1, len(chunk.data))
                break
        self._intake.answer(time.monotonic())

    def _keeps_whole(self, file: File) -> bool:
        most = min(MAX_WHOLE_FILE_BYTES, self._intake.allocation.storage_bytes)
        return isinstance(self._settings.processor_of(file.user), Command) and file.size <= most

    def _report(self, now: float) -> None:
        waiting, totals = self._intake.waiting_bytes(), self._backlog.totals

        def bits(user: str, *stages: int) -> int:
            return 8 * sum(self._store.level(user, stage).size for stage in stages)

        for first in range(0, len(self._users), _USERS_PER_REPORT):
            users = self._users[first : first + _USERS_PER_REPORT]
            columns: dict[str, Any] = {
                name: [totals[user][name] for user in users] for name in _TOTALS
            }
            columns["waiting_bits"] = [8 * waiting[user] for user in users]
            columns["stored_raw_bits"] = [bits(user, RAW, HELD) for user in users]
            columns["stored_output_bits"] = [bits(user, OUTPUT) for user in users]
            self._unit.report(Progress(users, **columns))
        if throughput := self._forwarding.throughput(now):
            self._unit.report(throughput)
