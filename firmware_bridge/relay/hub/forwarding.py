"""The hub's side of the satellite hop: output first, then raw data, within floors and on loan."""

import math
from collections.abc import Callable
from functools import partial

import structlog

from firmware_bridge.protocol import Backhaul
from firmware_bridge.relay import window
from firmware_bridge.relay.hub.allocation import Allocation
from firmware_bridge.relay.hub.backlog import Backlog, Change
from firmware_bridge.relay.hub.processors import Command, Processor
from firmware_bridge.relay.hub.shares import Shares
from firmware_bridge.relay.hub.store import OUTPUT, RAW, Held, Stored
from firmware_bridge.relay.link import Caller
from firmware_bridge.relay.wire import Chunk, Denial, Receipt
from firmware_bridge.throttle import ThrottledLog

STALLED_S = 15.0
_RETRY_S = 1.0


class Forwarding:
    def __init__(
        self, caller: Caller[Stored], backlog: Backlog, processor_of: Callable[[str], Processor]
    ) -> None:
        self.disk_failing = False  # output cannot be stored, so raw data goes whatever η says
        self._caller = caller
        self._backlog, self._store = backlog, backlog.store
        self._processor_of = processor_of
        self._allocation = Allocation()
        self._output_order: list[str] = []
        self._shares = Shares()
        self._resume_s = -math.inf
        self._connected_s: float | None = None
        self._releasing: set[str] = set()
        self._unchanged_since_s: dict[Held, float] = {}
        self._log = ThrottledLog(structlog.get_logger())

    def obey(self, allocation: Allocation) -> None:
        self._allocation = allocation
        self._output_order = list(dict.fromkeys([*allocation.lend_backhaul, *allocation.eta]))
        self._shares.set(allocation.hub_backhaul_bps, allocation.backhaul_bps, {})

    def collect(self, now: float, stall_s: float) -> None:
        """Turn receipts into changes, and put back what will get none."""
        self._caller.window.stall_s = stall_s
        self._shares.advance(now, not self._has_room(now), stall_s)
        for chunk, answer in self._caller.answers():
            if isinstance(answer, Denial):
                self._log.warning("denied_by_collector", reason=answer.reason)
            elif chunk and isinstance(answer, Receipt) and answer.error is None:
                apply = partial(self._delivered, chunk, answer.have == chunk.file.chunks)
                bits = 8.0 * chunk.size
                totals = {"sent_bits": bits, "sent_raw_bits": bits * (chunk.stage == RAW)}
                self._backlog.changes.append(Change(chunk, apply, totals))
            elif chunk and isinstance(answer, Receipt):
                self._log.warning("collector_cannot_store", reason=answer.error)
                self._backlog.put_back(chunk)
                self._resume_s = now + _RETRY_S
        for chunk in self._caller.losses():
            self._backlog.put_back(chunk)

    def serve(self, now: float, lent: bool) -> None:
        shares = self._shares
        while self._has_room(now):
            if not lent:
                user = shares.by_floor(lambda user: self._has_output(user) or self._is_due(user))
            else:
                borrowers = (
                    self._output_order if self.disk_failing else self._allocation.lend_backhaul
                )
                user = shares.by_loan(self._output_order, self._has_output)
                user = user or shares.by_loan(borrowers, self._has_raw)
            if user is None:
                return
            self._serve(user, lent)

    def release_the_stalled(self, now: float) -> None:
        """A file whose upload has stopped, perhaps for lack of room, must not wait for ever."""
        before, self._unchanged_since_s = self._unchanged_since_s, {}
        for user in self._store.users & self._allocation.eta.keys():
            for held in self._backlog.held(user):
                if not held.complete:
                    self._unchanged_since_s[held] = before.get(held, now)
                stalled = now > self._unchanged_since_s.get(held, now) + STALLED_S
                if stalled or not self._takes_whole_files(user):
                    self._release(held)

    def throughput(self, now: float) -> Backhaul | None:
        if self._caller.connected or self._connected_s is None:
            self._connected_s = now
        refused = now < self._resume_s + _RETRY_S
        if refused or now > self._connected_s + window.DOWN_S:
            return Backhaul(0.0, saturated=self._store.size > 0)
        return self._caller.window.throughput(now)

    def _has_room(self, now: float) -> bool:
        return now >= self._resume_s and self._caller.has_room(now)

    def _takes_whole_files(self, user: str) -> bool:
        return isinstance(self._processor_of(user), Command)

    def _has_output(self, user: str) -> bool:
        return self._backlog.has(user, OUTPUT)

    def _has_raw(self, user: str) -> bool:
        return self._backlog.has(user, RAW) or self._releasable(user) is not None

    def _is_due(self, user: str) -> bool:
        if self._takes_whole_files(user) and self._backlog.has(user, RAW):
            return True  # released, so no longer the processor's
        eta = self._allocation.eta[user]
        return not self._backlog.wants_computing(user, eta) and self._has_raw(user)

    def _releasable(self, user: str) -> Held | None:
        """Sending one chunk raw decides a whole file, so the processor gets its chance first."""
        eta = self._allocation.eta[user]
        if user in self._releasing or (eta == 1 and not self.disk_failing):
            return None
        return next((held for held in self._backlog.held(user) if held.complete or not eta), None)

    def _serve(self, user: str, lent: bool) -> None:
        backlog = self._backlog
        stage = OUTPUT if self._has_output(user) else RAW
        if backlog.has(user, stage):
            chunk = backlog.take(user, stage)
            fields = chunk.file, chunk.position, chunk.codec, self._store.read(chunk)
            self._caller.request(chunk, lambda number: Chunk(number, *fields))
            self._shares.charge(user, 8 * chunk.size, lent)
            raw_size = chunk.size if stage == RAW and not self._takes_whole_files(user) else 0
        else:
            held = self._releasable(user)
            assert held is not None
            self._release(held)
            raw_size = held.file.size
        if not lent:
            backlog.split(user, self._allocation.eta[user], raw_size, computed=False)

    def _release(self, held: Held) -> None:
        """This is durable before a chunk goes, or a crash could deliver the file in both forms."""
        self._backlog.take_whole(held)
        self._releasing.add(held.file.user)
        apply = partial(self._store.release, held, RAW)
        clean_up = partial(self._releasing.discard, held.file.user)
        self._backlog.changes.append(Change(held, apply, {}, clean_up=clean_up))

    def _delivered(self, chunk: Stored, whole: bool) -> None:
        if self._store.delivered(chunk, whole) is False:
            name = chunk.file.name.decode(errors="backslashreplace")
            self._log.warning("file_must_be_sent_again", user=chunk.file.user, name=name)
