"""The hub's store: every chunk that has arrived and that the collector has not yet answered for.

| Stage  | The chunk is                                     | Next                          |
|--------|--------------------------------------------------|-------------------------------|
| RAW    | as the sensor sent it                            | OUTPUT, or the satellite      |
| HELD   | the same, in a file kept whole for a command     | OUTPUT, or RAW once released  |
| OUTPUT | what computing made of it, be that the same data | the satellite                 |

Methods that change anything must be called inside `transaction`.
"""

import shutil
from collections.abc import Container, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

from firmware_bridge.relay.database import Database
from firmware_bridge.relay.wire import CHUNK_BYTES, Chunk, File

RAW, HELD, OUTPUT = range(3)
_DISK_KEPT_FREE = 1 << 20

# An empty chunk counts as one byte, or the agent would see no reason to give it the satellite.
_SCHEMA = """
CREATE TABLE file (id INTEGER PRIMARY KEY AUTOINCREMENT, key BLOB NOT NULL UNIQUE,
    user TEXT, name BLOB, size INTEGER, sha256 BLOB, have INTEGER, held INTEGER);
CREATE TABLE chunk (id INTEGER PRIMARY KEY AUTOINCREMENT, file INTEGER, user TEXT,
    position INTEGER, stage INTEGER, codec TEXT, bytes INTEGER);
CREATE TABLE body (chunk INTEGER PRIMARY KEY, data BLOB);
CREATE TABLE level (user TEXT, stage INTEGER, chunks INTEGER, bytes INTEGER,
    PRIMARY KEY (user, stage)) WITHOUT ROWID;
CREATE INDEX held_files ON file (user) WHERE held;
CREATE INDEX queues ON chunk (user, stage);
CREATE INDEX places ON chunk (file, position);
CREATE TRIGGER added AFTER INSERT ON chunk BEGIN
    INSERT INTO level VALUES (new.user, new.stage, 1, new.bytes)
    ON CONFLICT (user, stage) DO UPDATE SET chunks = chunks + 1, bytes = bytes + new.bytes;
END;
CREATE TRIGGER moved AFTER UPDATE ON chunk BEGIN
    UPDATE level SET chunks = chunks - 1, bytes = bytes - old.bytes
    WHERE user = old.user AND stage = old.stage;
    INSERT INTO level VALUES (new.user, new.stage, 1, new.bytes)
    ON CONFLICT (user, stage) DO UPDATE SET chunks = chunks + 1, bytes = bytes + new.bytes;
END;
CREATE TRIGGER removed AFTER DELETE ON chunk BEGIN
    UPDATE level SET chunks = chunks - 1, bytes = bytes - old.bytes
    WHERE user = old.user AND stage = old.stage;
    DELETE FROM body WHERE chunk = old.id;
END;
"""


class Level(NamedTuple):
    chunks: int = 0
    size: int = 0


class Stored(NamedTuple):
    """A chunk without its data."""

    id: int
    stage: int
    position: int
    codec: str
    size: int
    file_id: int
    file: File


class Held(NamedTuple):
    id: int
    have: int
    file: File

    @property
    def complete(self) -> bool:
        return self.have == self.file.chunks


class Store:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._db = Database(folder / "store.sqlite", _SCHEMA)
        self._measure()

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._db.transaction():
            yield
        self._measure()

    def level(self, user: str, stage: int) -> Level:
        return self._levels.get((user, stage), Level())

    def disk_room(self) -> int:
        """Bytes that the disk could still take."""
        return shutil.disk_usage(self._folder).free + self._unused_bytes - _DISK_KEPT_FREE

    def tidy(self) -> None:
        if not self.size and self._unused_bytes > _DISK_KEPT_FREE:
            self._db.shrink()
            self._measure()

    def have(self, file: File) -> int:
        """How many of the file's chunks, from the first on, need not be uploaded again."""
        key = file.key
        have: int | None = self._db.value("SELECT have FROM file WHERE key = ?", key)
        return file.chunks * self._db.is_finished(key) if have is None else have

    def oldest(self, user: str, stage: int, taken: Container[int]) -> Stored:
        """The first chunk in this queue that is not taken. There must be one."""
        query = "SELECT id FROM chunk WHERE user = ? AND stage = ? ORDER BY id"
        with closing(self._db.run(query, (user, stage))) as rows:
            found = next(chunk for (chunk,) in rows if chunk not in taken)
        [(position, codec, size, file_id, *file)] = self._db.run(
            "SELECT position, codec, bytes, file.id, file.user, name, size, sha256 "
            "FROM chunk JOIN file ON file.id = chunk.file WHERE chunk.id = ?",
            [found],
        )
        return Stored(found, stage, position, codec, size, file_id, File(*file))

    def read(self, chunk: Stored) -> bytes:
        data: bytes = self._db.value("SELECT data FROM body WHERE chunk = ?", chunk.id)
        return data

    def held(self, user: str) -> list[Held]:
        """The oldest files that are kept whole."""
        query = "SELECT id, have, name, size, sha256 FROM file WHERE user = ? AND held ORDER BY id"
        rows = self._db.run(f"{query} LIMIT 32", [user])
        return [Held(file_id, have, File(user, *rest)) for file_id, have, *rest in rows]

    def export(self, held: Held, target: BinaryIO) -> None:
        query = "SELECT data FROM chunk JOIN body ON chunk = id WHERE file = ? ORDER BY position"
        with closing(self._db.run(query, [held.id])) as rows:
            target.writelines(data for (data,) in rows)

    def add(self, chunk: Chunk, hold: bool) -> bool:
        """Take a chunk if it is the next of its file. `hold` counts for the first chunk only."""
        if chunk.index != self.have(chunk.file):
            return False
        key = chunk.file.key
        self._db.run(
            "INSERT INTO file VALUES (NULL, ?, ?, ?, ?, ?, 1, ?) "
            "ON CONFLICT (key) DO UPDATE SET have = have + 1",
            (key, *chunk.file, hold),
        )
        [(file_id, held)] = self._db.run("SELECT id, held FROM file WHERE key = ?", [key])
        self._insert(file_id, chunk.file.user, chunk.index, HELD if held else RAW, chunk.data)
        return True

    def computed(self, chunk: Stored, codec: str, data: bytes) -> None:
        self._db.run(
            "UPDATE chunk SET stage = ?, codec = ?, bytes = ? WHERE id = ?",
            (OUTPUT, codec, max(1, len(data)), chunk.id),
        )
        if codec != "none":
            self._db.run("UPDATE body SET data = ? WHERE chunk = ?", (data, chunk.id))

    def release(self, held: Held, stage: int) -> None:
        """Let a file go as it is."""
        self._db.run("UPDATE file SET held = 0 WHERE id = ?", [held.id])
        self._db.run("UPDATE chunk SET stage = ? WHERE file = ?", (stage, held.id))

    def replace(self, held: Held, output: File, source: BinaryIO) -> None:
        """Put a smaller file in its place. The key stays, so the sensor is not asked again."""
        self._db.run("DELETE FROM chunk WHERE file = ?", [held.id])
        self._db.run(
            "UPDATE file SET name = ?, size = ?, sha256 = ?, held = 0 WHERE id = ?",
            (*output[1:], held.id),
        )
        for position in range(output.chunks):
            self._insert(held.id, output.user, position, OUTPUT, source.read(CHUNK_BYTES))

    def delivered(self, chunk: Stored, whole: bool) -> bool | None:
        """Drop a chunk that the collector has. After a file's last, returns `whole`.

        A file that did not come out whole is forgotten, so that its sensor can send it again.
        """
        self._db.run("DELETE FROM chunk WHERE id = ?", [chunk.id])
        [(key, have)] = self._db.run("SELECT key, have FROM file WHERE id = ?", [chunk.file_id])
        more = self._db.value("SELECT 1 FROM chunk WHERE file = ? LIMIT 1", chunk.file_id)
        if more or have < chunk.file.chunks:
            return None
        self._db.run("DELETE FROM file WHERE id = ?", [chunk.file_id])
        if whole:
            self._db.finish(key)
        return whole

    def _insert(self, file_id: int, user: str, position: int, stage: int, data: bytes) -> None:
        row = file_id, user, position, stage, max(1, len(data))
        chunk = self._db.run("INSERT INTO chunk VALUES (NULL, ?, ?, ?, ?, 'none', ?)", row)
        self._db.run("INSERT INTO body VALUES (?, ?)", (chunk.lastrowid, data))

    def _measure(self) -> None:
        rows = self._db.run("SELECT user, stage, chunks, bytes FROM level WHERE chunks")
        self._levels = {(user, stage): Level(*level) for user, stage, *level in rows}
        self.users = {user for user, _ in self._levels}
        self.size = sum(level.size for level in self._levels.values())
        pages: int = self._db.value("PRAGMA freelist_count")
        self._unused_bytes: int = pages * self._db.value("PRAGMA page_size")
