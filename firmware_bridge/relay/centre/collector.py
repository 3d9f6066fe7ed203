"""The command centre's end: chunks go into a hidden file, which is checked and then moved.

| The books say      | The hidden file | So after a crash                    |
|--------------------|-----------------|-------------------------------------|
| some chunks        | holds those     | the hub sends the rest              |
| every chunk        | is there        | it is checked and moved             |
| every chunk        | is gone         | it was moved, and is not made again |
| finished           | is gone         | a repeated chunk is only answered   |
"""

import hashlib
import math
import os
import time
from collections import defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path

import structlog
import zmq

from firmware_bridge.relay.centre.inbox import publish
from firmware_bridge.relay.codecs import unpack
from firmware_bridge.relay.database import Batches, Database, StorageError, sync
from firmware_bridge.relay.link import Listener, ServerKeys
from firmware_bridge.relay.wire import CHUNK_BYTES, Chunk, File, Receipt
from firmware_bridge.throttle import ThrottledLog

_IDLE_STEP_S = 0.25
_MOST_ARRIVALS = 256
_RETRY_S = 10.0
_SCHEMA = """
CREATE TABLE file (key BLOB PRIMARY KEY, user TEXT, name BLOB, size INTEGER, sha256 BLOB,
    missing INTEGER) WITHOUT ROWID;
CREATE TABLE chunk (key BLOB, position INTEGER, PRIMARY KEY (key, position)) WITHOUT ROWID;
"""


class Collector:
    """Call `step` in a loop. Closing `stack` stops it cleanly, and so does a kill."""

    def __init__(
        self, stack: ExitStack, folder: Path, listen: str, keys: ServerKeys | None = None
    ) -> None:
        self._folder = folder
        self._partial = folder / ".eih" / "partial"
        self._partial.mkdir(parents=True, exist_ok=True)
        self._db = Database(folder / ".eih" / "books.sqlite", _SCHEMA)
        stack.callback(self._db.close)
        self._listener = Listener(stack, listen, keys, "collector")
        self._poller = zmq.Poller()
        for socket in self._listener.sockets:
            self._poller.register(socket, zmq.POLLIN)
        self._log = ThrottledLog(structlog.get_logger())
        self._batches = Batches()
        self._retry_s = 0.0
        self._arrivals: list[tuple[bytes, Chunk]] = []
        self._counts = dict.fromkeys(("files", "file_bytes", "received_bytes", "damaged_files"), 0)
        self._count_the_unfinished()

    def step(self) -> None:
        if time.monotonic() >= self._retry_s:
            rows = self._db.run("SELECT user, name, size, sha256 FROM file WHERE NOT missing")
            with suppress(StorageError):
                self._deliver([File(*row) for row in rows])
            self._retry_s = time.monotonic() + _RETRY_S
        wait_s = self._batches.due_s - time.monotonic() if self._arrivals else _IDLE_STEP_S
        self._poller.poll(max(0, math.ceil(wait_s * 1000)))
        for peer, _, message in self._listener.calls():
            if isinstance(message, Chunk):
                self._arrivals.append((peer, message))
                self._counts["received_bytes"] += len(message.data)
            else:
                self._listener.deny(peer, "this is a collector, which takes only a hub's chunks")
        due = time.monotonic() >= self._batches.due_s
        if len(self._arrivals) >= (1 if due else _MOST_ARRIVALS):
            with self._batches.writing():
                self._answer()

    def progress(self) -> dict[str, object]:
        return dict(self._counts)

    def _count_the_unfinished(self) -> None:
        self._counts["unfinished_files"] = self._db.value("SELECT count(*) FROM file")

    def _answer(self) -> None:
        arrivals, self._arrivals = self._arrivals, []
        files: defaultdict[File, dict[int, Chunk]] = defaultdict(dict)
        for _, chunk in arrivals:
            files[chunk.file][chunk.index] = chunk
        errors: dict[File, str] = {}
        try:
            self._take(files, errors)
        except OSError as error:
            errors = dict.fromkeys(files, str(error))
        for reason in errors.values():
            self._log.warning("cannot_store", reason=reason)
        have = {file: self._have(file) for file in files}
        for peer, chunk in arrivals:
            failure = errors[chunk.file][:300] if chunk.file in errors else None
            self._listener.send(peer, Receipt(chunk.number, have[chunk.file], failure))

    def _take(self, files: dict[File, dict[int, Chunk]], errors: dict[File, str]) -> None:
        """A file that cannot be written goes into `errors`."""
        unfinished = [file for file in files if not self._db.is_finished(file.key)]
        with self._db.transaction():
            for file in unfinished:
                try:
                    self._write(file, files[file])
                except OSError as error:
                    errors[file] = str(error)
            sync(self._partial)
        self._deliver([file for file in unfinished if self._have(file) == file.chunks])

    def _deliver(self, complete: list[File]) -> None:
        """A file that cannot be moved is safe here, so it waits and holds up no other."""
        damaged = []
        with self._db.transaction():
            for file in complete:
                try:
                    intact = self._move_if_intact(file)
                except OSError as error:
                    self._log.warning("cannot_move", user=file.user, reason=str(error))
                    continue
                self._db.run("DELETE FROM chunk WHERE key = ?", [file.key])
                self._db.run("DELETE FROM file WHERE key = ?", [file.key])
                if intact:
                    self._db.finish(file.key)
                else:
                    damaged.append(file)
        self._count_the_unfinished()
        for file in damaged:  # only now, or a crash would make it look delivered
            self._counts["damaged_files"] += 1
            kept = self._path(file).replace(self._path(file).with_suffix(".damaged"))
            name = file.name.decode(errors="backslashreplace")
            self._log.warning("file_damaged", user=file.user, name=name, kept_as=str(kept))

    def _write(self, file: File, chunks: dict[int, Chunk]) -> None:
        key, query = file.key, "SELECT 1 FROM chunk WHERE key = ? AND position = ?"
        new = [chunk for index, chunk in chunks.items() if not self._db.value(query, key, index)]
        if not new:
            return
        descriptor = os.open(self._path(file), os.O_WRONLY | os.O_CREAT, 0o666)
        with os.fdopen(descriptor, "wb") as target:
            for chunk in new:
                target.seek(chunk.index * CHUNK_BYTES)
                # A damaged chunk leaves a hole, which the file's hash then shows.
                target.write(unpack(chunk.codec, chunk.data, file.length(chunk.index)) or b"")
            target.flush()
            os.fsync(descriptor)
        self._db.run(
            "INSERT INTO file VALUES (?1, ?2, ?3, ?4, ?5, ?6 - ?7) "
            "ON CONFLICT (key) DO UPDATE SET missing = missing - ?7",
            (key, *file, file.chunks, len(new)),
        )
        for chunk in new:
            self._db.run("INSERT INTO chunk VALUES (?, ?)", (key, chunk.index))

    def _move_if_intact(self, file: File) -> bool:
        path = self._path(file)
        if path.exists():
            with path.open("rb") as whole:
                if hashlib.file_digest(whole, "sha256").digest() != file.sha256:
                    return False
            publish(path, self._folder, file)
            self._counts["files"] += 1
            self._counts["file_bytes"] += file.size
        return True

    def _have(self, file: File) -> int:
        if self._db.is_finished(file.key):
            return file.chunks
        missing: int | None = self._db.value("SELECT missing FROM file WHERE key = ?", file.key)
        return 0 if missing is None else file.chunks - missing

    def _path(self, file: File) -> Path:
        return self._partial / file.key.hex()
