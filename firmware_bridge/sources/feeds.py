"""Where the bytes come from: a file, a pipe, a growing file, a UDP port or a serial line.

A feed sends only if it was opened to. Otherwise a serial line is opened read-only.
"""

import io
import os
import re
import select
import socket
import stat
import termios
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import structlog

from firmware_bridge.sources.reading import SourceError

DEFAULT_BAUD = 57_600
TURN_S = 0.1  # the longest that a wait goes without a call to `idle`

_START_BYTES = 4096
_CHUNK_BYTES = 1 << 16  # holds any datagram
_UDP = re.compile(r"udp(?:in)?:(?://)?\[?(?P<host>[^\[\]]+)\]?:(?P<port>[0-9]{1,5})")
_NETWORK = re.compile(r"(?:udp|tcp)[a-z]*:|[a-z]+://")


class Feed(io.RawIOBase):
    """A file or a pipe, to its end. Whenever it reads or waits, it calls `idle`."""

    ends = True

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._unread = b""
        self.start = b""  # enough to tell a format by
        self.idle: Callable[[], object] = lambda: None
        self.outgoing: Callable[[], bytes] | None = None
        # Whether what is read now has just happened. A file holds the past.
        self.live = not stat.S_ISREG(os.fstat(descriptor).st_mode)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._unread:
            self.idle()
            if self.outgoing and (data := self.outgoing()):
                with suppress(OSError):  # It is sent again in a while.
                    self._write(data)
            if select.select([self._descriptor], [], [], TURN_S)[0]:
                with suppress(BlockingIOError):
                    self._unread = self._read()
                    self.start += self._unread[: _START_BYTES - len(self.start)]
                    if self.ends and not self._unread:
                        return 0
        taken, self._unread = self._unread[: len(buffer)], self._unread[len(buffer) :]
        buffer[: len(taken)] = taken
        return len(taken)

    def close(self) -> None:
        if not self.closed:
            os.close(self._descriptor)
        super().close()

    def _read(self) -> bytes:
        return os.read(self._descriptor, _CHUNK_BYTES)

    def _write(self, data: bytes) -> None:
        os.write(self._descriptor, data)

    def _change_to(self, descriptor: int) -> None:
        former, self._descriptor = self._descriptor, descriptor
        os.close(former)


class Endless(Feed):
    """A FIFO that outlives its writers."""

    ends = False


class Datagrams(Endless):
    """A UDP port. What it sends goes to the few peers that were heard last."""

    def __init__(self, listener: socket.socket) -> None:
        super().__init__(os.dup(listener.fileno()))
        self._socket = listener
        self._peers: deque[Any] = deque(maxlen=4)

    def close(self) -> None:
        self._socket.close()
        super().close()

    def _read(self) -> bytes:
        data, peer = self._socket.recvfrom(_CHUNK_BYTES)
        if peer not in self._peers:
            self._peers.append(peer)
        return data

    def _write(self, data: bytes) -> None:
        for peer in self._peers:
            self._socket.sendto(data, peer)


class Followed(Endless):
    """A file that grows, and may be emptied or replaced. It is live once its end is reached."""

    def __init__(self, path: Path) -> None:
        super().__init__(_open(path))
        self._path = path

    def _read(self) -> bytes:
        if chunk := super()._read():
            return chunk
        self.live = True
        with suppress(OSError):  # between two rotations there may be no file
            named, held = self._path.stat(), os.fstat(self._descriptor)
            emptied = held.st_size < os.lseek(self._descriptor, 0, os.SEEK_CUR)
            if emptied or not os.path.samestat(named, held):
                self._change_to(_open(self._path))
        time.sleep(TURN_S)
        return b""


class SerialLine(Endless):
    """A serial line, which is opened again after it has been unplugged."""

    def __init__(self, descriptor: int, path: Path, baud: int, sends: bool) -> None:
        super().__init__(descriptor)
        self._path, self._baud, self._sends = path, baud, sends
        self._unplugged = False

    def _read(self) -> bytes:
        try:
            if chunk := super()._read():
                self._unplugged = False
                return chunk
        except BlockingIOError:
            raise
        except OSError:
            pass
        if not self._unplugged:
            self._unplugged = True
            structlog.get_logger().warning("serial_line_lost", path=str(self._path))
            # While the old one is held, the device would come back under another name.
            self._change_to(_open(Path(os.devnull)))
        time.sleep(TURN_S)
        with suppress(OSError, SourceError):
            self._change_to(_listening(_open(self._path, self._sends), self._baud))
        return b""


def is_udp(name: str) -> bool:
    return _UDP.fullmatch(name) is not None


def open_feed(
    name: str, follow: bool = False, baud: int = DEFAULT_BAUD, sends: bool = False
) -> Feed:
    """The feed that `name` stands for. Raises SourceError or OSError."""
    if sends and not (is_udp(name) or (name != "-" and stat.S_ISCHR(Path(name).stat().st_mode))):
        raise SourceError("--request needs a serial line or a UDP port")
    if name == "-":
        if follow:
            raise SourceError("--follow needs the name of a file or FIFO")
        return Feed(os.dup(0))
    if address := _UDP.fullmatch(name):
        return Datagrams(_bound(address["host"], int(address["port"])))
    path = Path(name)
    if _NETWORK.match(name) and not path.exists():
        raise SourceError("a source only listens, on an address such as udp://127.0.0.1:14550")
    mode = path.stat().st_mode
    if stat.S_ISDIR(mode):
        raise SourceError("this is a folder; name a file in it")
    if follow and stat.S_ISREG(mode):
        return Followed(path)
    if follow and stat.S_ISFIFO(mode):  # Holding a writing end keeps the end of file away.
        return Endless(os.open(path, os.O_RDWR | os.O_NONBLOCK))
    descriptor = _open(path, sends)
    if os.isatty(descriptor):
        return SerialLine(_listening(descriptor, baud), path, baud, sends)
    return Feed(descriptor)


def _open(path: Path, sends: bool = False) -> int:
    return os.open(path, (os.O_RDWR if sends else os.O_RDONLY) | os.O_NONBLOCK | os.O_NOCTTY)


def _bound(host: str, port: int) -> socket.socket:
    if not 0 < port < 1 << 16:
        raise SourceError("the port must be from 1 to 65535")
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (UnicodeError, ValueError, socket.gaierror):
        raise SourceError("the host must be an address of this machine") from None
    family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    with socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as listener:
        listener.bind(address)
        return listener.dup()


def _listening(descriptor: int, baud: int) -> int:
    """Set a line to raw 8N1. With echo or flow control on, the kernel itself would send."""
    try:
        speed = getattr(termios, f"B{baud}")
        characters = termios.tcgetattr(descriptor)[6]
        characters[termios.VMIN], characters[termios.VTIME] = 1, 0
        control = termios.CS8 | termios.CREAD | termios.CLOCAL
        termios.tcsetattr(descriptor, termios.TCSANOW, [0, 0, control, 0, speed, speed, characters])
    except (AttributeError, termios.error):
        os.close(descriptor)
        raise SourceError(f"cannot set it to {baud} baud; 57600 and 921600 are usual") from None
    return descriptor
