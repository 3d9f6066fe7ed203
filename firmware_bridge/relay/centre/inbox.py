"""Where a finished file goes: inside its user's folder, and never over anything.

Ids and names are outside text. Folders are opened one by one without following links, so no name
and no link leads elsewhere.
"""

import ctypes
import errno
import hashlib
import itertools
import os
import re
import stat
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from firmware_bridge.relay.wire import File

_PART_BYTES = 255
_DEPTH = 32
_RENAME_NOREPLACE = 1
_AT_FDCWD = -100
_FOLDER = os.O_RDONLY | os.O_DIRECTORY
_NAME_REFUSED = (errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG)
_renameat2 = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)


def user_name(user: str) -> str:
    """An id as one file name, which `urllib.parse.unquote` turns back."""
    return os.fsdecode(_escaped(rb"^\.|[/%]", user.encode()))


def path_parts(name: bytes) -> list[bytes]:
    parts = [part for part in name.split(b"/") if part not in (b"", b".")] or [b"unnamed"]
    parts[_DEPTH - 1 :] = [b"/".join(parts[_DEPTH - 1 :])] if len(parts) >= _DEPTH else []
    return [_escaped(rb"^\.(?=\.\Z)|[\x00-\x1f\x7f/]", part) for part in parts]


def publish(source: Path, root: Path, file: File) -> None:
    """Move `source` to the file's place in one step, durably."""
    user = os.fsencode(user_name(file.user))
    parts = [user, *path_parts(file.name)]
    try:
        _publish(source, root, parts, file)
    except OSError as error:
        if error.errno not in _NAME_REFUSED:
            raise
        # Such as FAT, which takes no colon and no broken UTF-8.
        _publish(source, root, [_escaped(rb"[^\w.%-]", part) for part in parts], file)


def _publish(source: Path, root: Path, parts: list[bytes], file: File) -> None:
    with ExitStack() as stack:
        folder = os.open(root, _FOLDER)
        stack.callback(os.close, folder)
        for part in parts[:-1]:
            folder = _enter(folder, part)
            stack.callback(os.close, folder)
        for name in _spellings(parts[-1], file.key):
            try:
                _move(source, folder, name)
                break
            except FileExistsError:
                if _holds(folder, name, file):
                    os.fsync(folder)
                    source.unlink()
                    break
        os.fsync(folder)


def _enter(parent: int, part: bytes) -> int:
    names = _spellings(part, hashlib.sha256(part).digest())
    while True:
        name = next(names)
        with suppress(FileExistsError):
            os.mkdir(name, dir_fd=parent)
            os.fsync(parent)
        if stat.S_ISDIR(os.lstat(name, dir_fd=parent).st_mode):
            return os.open(name, _FOLDER | os.O_NOFOLLOW, dir_fd=parent)


def _spellings(part: bytes, mark: bytes) -> Iterator[bytes]:
    """`photo.jpg`, then `photo~1a2b3c4d.jpg`, then `photo~1a2b3c4d-2.jpg` and so on."""
    if len(part) <= _PART_BYTES:
        yield part
    match = re.search(rb"(?<=.)\.\w{1,10}\Z", part)
    extension = match[0] if match else b""
    stem = part.removesuffix(extension)
    for number in itertools.count(1):
        tail = f"~{mark[:4].hex()}{f'-{number}' * (number > 1)}".encode() + extension
        end = _PART_BYTES - len(tail)
        while 0 < end < len(stem) and stem[end] & 0xC0 == 0x80:  # inside a UTF-8 character
            end -= 1
        yield stem[:end] + tail


def _move(source: Path, folder: int, name: bytes) -> None:
    if _renameat2:
        if not _renameat2(_AT_FDCWD, bytes(source), folder, name, _RENAME_NOREPLACE):
            return
        if (code := ctypes.get_errno()) not in (errno.EINVAL, errno.ENOSYS):
            raise OSError(code, os.strerror(code))
    os.link(source, name, dst_dir_fd=folder)  # NFS, and systems other than Linux
    os.fsync(folder)
    source.unlink()


def _holds(folder: int, name: bytes, file: File) -> bool:
    with suppress(OSError):
        found = os.lstat(name, dir_fd=folder)
        if stat.S_ISREG(found.st_mode) and found.st_size == file.size:
            with os.fdopen(os.open(name, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=folder), "rb") as old:
                return hashlib.file_digest(old, "sha256").digest() == file.sha256
    return False


def _escaped(pattern: bytes, text: bytes) -> bytes:
    return re.sub(pattern, lambda match: b"%%%02X" % match[0][0], text)
