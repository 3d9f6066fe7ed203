"""The state folder: files that a power cut leaves whole, each with a backup.

A file is "EIHS", a CRC-32 of all that follows, the format version in two bytes (both big-endian),
and one msgpack map, deflated. Every later version must keep the first three.
"""

import fcntl
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import msgpack

from eih_agent.errors import Refusal

T = TypeVar("T")

FORMAT = 1
_MAGIC = b"EIHS"
_DAMAGED_KEPT = 8


class NewerFormat(Refusal):
    """A later release wrote the file."""


class HalfWritten(OSError):
    """The write failed so late that a restart may find either the old content or the new."""


def seal(packed: bytes, version: int = FORMAT) -> bytes:
    body = version.to_bytes(2) + zlib.compress(packed, 1)
    return _MAGIC + zlib.crc32(body).to_bytes(4) + body


def unseal(sealed: bytes) -> dict[str, Any]:
    if len(sealed) < 10 or sealed[:8] != _MAGIC + zlib.crc32(sealed[8:]).to_bytes(4):
        raise ValueError("its checksum is wrong")
    if (version := int.from_bytes(sealed[8:10])) > FORMAT:
        raise NewerFormat(f"it has format {version}, and this release reads up to {FORMAT}")
    content: dict[str, Any] = msgpack.unpackb(zlib.decompress(sealed[10:]), strict_map_key=False)
    return content


class StateFolder:
    """Read at the start, and written from the worker's thread after that."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.damage: list[str] = []
        self._lock: int | None = None
        with suppress(OSError):  # a full or read-only disk must not stop the start
            self._claim()

    def read(self, name: str, restore: Callable[[dict[str, Any]], T], vital: bool) -> T | None:
        """What `restore` makes of the file, or else of its backup. A bad one is set aside.

        A `vital` file of a newer format raises NewerFormat, and is left where it is.
        """
        restored = None
        for path in self._paths(name):
            try:
                content = unseal(path.read_bytes())  # of the backup too: damage is worth knowing of
                if restored is None:
                    restored = restore(content)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except Exception as error:
                if vital and isinstance(error, NewerFormat):
                    advice = "run the newer release, or move the folder away to start afresh"
                    raise NewerFormat(f"cannot use {path}: {error}; {advice}") from None
                reason = error.strerror if isinstance(error, OSError) else error
                self.damage.append(f"{path.name} was unusable ({reason}){self._set_aside(path)}")
        return restored

    def write(self, name: str, packed: bytes, twice: bool) -> None:
        """Replace a file durably. Its backup is the same content `twice`, or else the former."""
        self._claim()
        sealed = seal(packed)
        path, backup = self._paths(name)
        targets = [path, backup] if twice else [path]
        drafts = [Path(f"{target}.new") for target in targets]
        for draft in drafts:
            with draft.open("wb") as file:
                file.write(sealed)
                file.flush()
                os.fsync(file.fileno())
        if not twice:
            with suppress(FileNotFoundError):
                path.replace(backup)
        drafts[0].replace(path)
        try:
            if twice:
                drafts[1].replace(backup)
            _sync_folder(self.folder)
        except OSError as error:
            raise HalfWritten(error.errno, error.strerror) from None

    def _paths(self, name: str) -> tuple[Path, Path]:
        return self.folder / name, self.folder / f"{name}.backup"

    def _claim(self) -> None:
        """Lock the folder itself, which works on a read-only disk too."""
        if not self.folder.is_dir():
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            _sync_folder(self.folder.parent)
        elif self._lock is not None:
            return
        lock = os.open(self.folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
            raise Refusal(
                f"another agent already holds {self.folder}; stop it or choose another state_dir"
            ) from None
        if self._lock is not None:  # of a folder that has been deleted
            os.close(self._lock)
        self._lock = lock

    def _set_aside(self, path: Path) -> str:
        kept = Path(f"{path}.damaged-{os.urandom(3).hex()}")
        try:
            earlier = sorted(self.folder.glob("*.damaged-*"), key=lambda old: old.lstat().st_ctime)
            path.replace(kept)
        except OSError:
            return ""
        for old in earlier[: 1 - _DAMAGED_KEPT]:
            with suppress(OSError):
                old.unlink()
        return f", and is kept as {kept.name}"


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
