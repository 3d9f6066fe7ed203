"""The sensor's end. It keeps no state: it offers each file, and the hub says where to go on."""

import math
import time
from collections import Counter, deque
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import structlog
import zmq

from firmware_bridge.keys import ClientKeys
from firmware_bridge.relay.link import Caller
from firmware_bridge.relay.sensor.outbox import ChangedError, Outbox, Snapshot, Source
from firmware_bridge.relay.wire import CHUNK_BYTES, Chunk, Denial, Grant, Offer, Receipt, Status
from firmware_bridge.throttle import ThrottledLog

_MOST_OPEN = 128
_TRIES = 3
_STATUS_S = 0.25
_IDLE_STATUS_S = 1.0
_HASHING_S = 0.02
_BURST_S = 0.1


class DeniedError(OSError):
    """The hub will never take this sensor's files. The text says why."""


@dataclass(eq=False)
class _Upload:
    snapshot: Snapshot
    offered: bool = False
    next_index: int | None = None  # None until the hub has answered the offer
    have: int = 0


class Sender:
    """Call `step` in a loop, until `done`."""

    def __init__(
        self,
        stack: ExitStack,
        outbox: Outbox,
        user: str,
        hub: str,
        keys: ClientKeys | None = None,
        delete: bool = False,
    ) -> None:
        self.done = False
        self.failed = outbox.unreadable
        self._outbox, self._user, self._delete = outbox, user, delete
        self._caller: Caller[_Upload] = Caller(stack, hub, keys)
        self._poller = zmq.Poller()
        for socket in self._caller.sockets:
            self._poller.register(socket, zmq.POLLIN)
        self._log = ThrottledLog(structlog.get_logger())
        self._queue: deque[Source] = deque()
        self._queued_bytes = 0
        self._uploads: list[_Upload] = []
        self._tries: Counter[Path] = Counter()
        self._grant = Grant(0, 0)
        self._credit_bits = 0.0
        self._told: int | None = None  # the waiting bytes that the hub knows of
        self._credited_s = self._status_s = self._wake_s = 0.0
        self._files = self._sent_bytes = 0
        stack.callback(self._close_all)

    def step(self) -> None:
        self._poller.poll(max(0, math.ceil((self._wake_s - time.monotonic()) * 1000)))
        now = time.monotonic()
        self._wake_s = now + _STATUS_S / 2
        self._listen()
        for source in self._outbox.new(now):
            self._enqueue(source)
        self._prepare(now)
        if self._caller.connected:
            self._announce(now)
            self._send(now)

    def progress(self) -> dict[str, object]:
        held_up = self._grant.reason if self._caller.connected else "no connection to the hub"
        return {
            "files": self._files,
            "sent_bytes": self._sent_bytes,
            "waiting_files": len(self._queue) + len(self._uploads),
            "waiting_bytes": self._waiting_bytes(),
            "held_up": held_up,
        }

    def _enqueue(self, source: Source) -> None:
        self._queue.append(source)
        self._queued_bytes += max(1, source.size)
        self._status_s = 0.0

    def _waiting_bytes(self) -> int:
        return self._queued_bytes + sum(
            max(0, max(1, upload.snapshot.source.size) - CHUNK_BYTES * sent)
            for upload in self._uploads
            for sent in [upload.next_index or upload.have]
        )

    def _listen(self) -> None:
        for upload, answer in self._caller.answers():
            if isinstance(answer, Denial):
                raise DeniedError(f"the hub refuses this sensor: {answer.reason}")
            if isinstance(answer, Grant):
                self._grant = answer
                idle = not (self._queue or self._uploads or self._outbox.watching)
                self.done = idle and self._told == answer.waiting_bytes == 0
            elif isinstance(answer, Receipt) and answer.error:
                self._caller.abandon()
                self._grant = Grant(0, 0, reason=answer.error)
                self._start_again()
            elif isinstance(answer, Receipt) and upload and upload in self._uploads:
                self._take_receipt(upload, answer.have)
        if self._caller.losses():
            self._start_again()
        if self._caller.key_refused:
            raise DeniedError("the hub does not know this key; put it in relay.sensor_keys there")

    def _start_again(self) -> None:
        for upload in self._uploads:
            upload.offered, upload.next_index = False, None

    def _take_receipt(self, upload: _Upload, have: int) -> None:
        snapshot = upload.snapshot
        assert snapshot.file is not None
        upload.have, upload.next_index = have, max(have, upload.next_index or 0)
        if have < snapshot.file.chunks:
            return
        try:
            if not snapshot.is_current() and snapshot.source.path.exists():
                raise ChangedError
            if self._delete:
                snapshot.source.path.unlink(missing_ok=True)
        except OSError as error:
            self._give_up(upload, error)
        else:
            self._files += 1
            self._close(upload)

    def _prepare(self, now: float) -> None:
        """Open and hash the next files, for a moment at most."""
        while time.monotonic() < now + _HASHING_S:
            if self._uploads and (last := self._uploads[-1]).snapshot.file is None:
                try:
                    last.snapshot.hash_more()
                except OSError as error:
                    self._give_up(last, error)
            elif self._queue and len(self._uploads) < _MOST_OPEN:
                source = self._queue.popleft()
                self._queued_bytes -= max(1, source.size)
                try:
                    self._uploads.append(_Upload(Snapshot(source, self._user)))
                except OSError as error:
                    self._fail(source, error)
            else:
                return
        self._wake_s = now

    def _announce(self, now: float) -> None:
        busy = bool(self._queue or self._uploads)
        if now >= self._status_s or (not busy and self._told):
            self._told = self._waiting_bytes()
            self._caller.send(Status(self._user, self._told))
            self._status_s = now + (_STATUS_S if busy else _IDLE_STATUS_S)
        for upload in self._uploads:
            if (file := upload.snapshot.file) and not upload.offered:
                upload.offered = True
                self._caller.request(upload, partial(Offer, file=file))

    def _send(self, now: float) -> None:
        rate_bps = self._grant.rate_bps
        earned = 0.0 if rate_bps is None else rate_bps * (now - self._credited_s)
        most = (rate_bps or 0) * _BURST_S
        self._credit_bits, self._credited_s = min(self._credit_bits + earned, most), now
        for upload in list(self._uploads):
            file = upload.snapshot.file
            while file and (index := upload.next_index) is not None and index < file.chunks:
                size = max(1, file.length(index))
                if not self._may_send(size, now):
                    return
                try:
                    data = upload.snapshot.chunk(index)
                except OSError as error:
                    self._give_up(upload, error)
                    break
                chunk = partial(Chunk, file=file, index=index, codec="none", data=data)
                self._caller.request(upload, chunk)
                upload.next_index = index + 1
                self._sent_bytes += len(data)
                self._credit_bits -= 0 if rate_bps is None else 8 * size

    def _may_send(self, size: int, now: float) -> bool:
        rate_bps = self._grant.rate_bps
        if rate_bps and self._credit_bits < 0:
            self._wake_s = min(self._wake_s, now - self._credit_bits / rate_bps)
            return False
        fits = self._caller.window.in_flight + size <= self._grant.window_bytes
        return fits and rate_bps != 0 and self._caller.has_room(now)

    def _close(self, upload: _Upload) -> None:
        self._uploads.remove(upload)
        upload.snapshot.close()

    def _close_all(self) -> None:
        for upload in self._uploads:
            upload.snapshot.close()

    def _give_up(self, upload: _Upload, error: OSError) -> None:
        self._close(upload)
        self._fail(upload.snapshot.source, error)

    def _fail(self, source: Source, error: OSError) -> None:
        reason = error.strerror or str(error)
        self._log.warning("cannot_send", path=str(source.path), reason=reason)
        if self._outbox.watching:
            self._outbox.forget(source.path)
            return
        self._tries[source.path] += 1
        if isinstance(error, ChangedError) and self._tries[source.path] < _TRIES:
            self._enqueue(source)
        else:
            self.failed[source.path] = reason
