"""Pings across the satellite link, whose delay shows the modem's queue."""

import secrets
import socket
import struct
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple

from firmware_bridge.drivers.driver import DriverError

_ICMP = {socket.AF_INET: (socket.IPPROTO_ICMP, 8, 0), socket.AF_INET6: (58, 128, 129)}
_HEADER = struct.Struct("!BBHHH")  # type, code, checksum, identifier, sequence
_MOST_UNANSWERED = 256
_LOOK_UP_S = 10.0
_WAKE_S = 0.5


class Echo(NamedTuple):
    sent_s: float
    bits: float  # that had gone before the ping
    heard_s: float

    @property
    def trip_s(self) -> float:
        return self.heard_s - self.sent_s


def request(kind: int, identifier: int, sequence: int) -> bytes:
    total = (kind << 8) + identifier + sequence
    return _HEADER.pack(kind, 0, 0xFFFF - (total % 0xFFFF or 0xFFFF), identifier, sequence)


class Pinger:
    """A thread looks the host up and times its answers, so that the driver waits for neither."""

    def __init__(self, host: str, interface: str) -> None:
        self.host = host
        self._interface = interface.encode()
        self._identifier, self._sequence = secrets.randbits(16), 0
        self._unanswered: dict[int, tuple[float, float]] = {}
        self._answers: deque[tuple[int, float]] = deque(maxlen=_MOST_UNANSWERED)
        self._peer: tuple[socket.socket, Any] | None = None
        self._stopped = threading.Event()

    def start(self) -> None:
        try:
            socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP).close()
        except OSError as error:
            raise DriverError(
                f"cannot ping {self.host}: {error.strerror}; run as root or with CAP_NET_RAW"
            ) from None
        threading.Thread(target=self._listen, daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def send(self, bits: float) -> None:
        if not (peer := self._peer):
            return
        link, address = peer
        self._sequence = (self._sequence + 1) & 0xFFFF
        self._unanswered[self._sequence] = time.monotonic(), bits
        if len(self._unanswered) > _MOST_UNANSWERED:
            del self._unanswered[next(iter(self._unanswered))]
        with suppress(OSError):  # as good as lost
            # Each time, since a modem that is plugged in again is a new interface.
            link.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self._interface)
            link.sendto(request(_ICMP[link.family][1], self._identifier, self._sequence), address)

    def take(self) -> list[Echo]:
        echoes = []
        while self._answers:
            sequence, heard_s = self._answers.popleft()
            if ping := self._unanswered.get(sequence):
                echoes.append(Echo(*ping, heard_s))
                self._unanswered = {n: p for n, p in self._unanswered.items() if p > ping}
        return echoes

    def overdue_s(self, now: float) -> float:
        """The wait of the second oldest ping, since one alone may simply be lost."""
        pings = list(self._unanswered.values())
        return now - pings[1][0] if len(pings) > 1 else 0.0

    def _listen(self) -> None:
        """A name may have several addresses, or a new one, so silence means trying the next."""
        attempt = 0
        while not self._stopped.is_set():
            try:
                found = socket.getaddrinfo(self.host, None, type=socket.SOCK_RAW)
                family, *_, address = found[attempt % len(found)]
                with socket.socket(family, socket.SOCK_RAW, _ICMP[family][0]) as link:
                    link.settimeout(_WAKE_S)
                    self._peer = link, address
                    self._receive(link, address[0])
            except (OSError, UnicodeError):
                self._stopped.wait(_LOOK_UP_S)
            self._peer = None
            attempt += 1

    def _receive(self, link: socket.socket, host: object) -> None:
        heard_s = time.monotonic()
        while not self._stopped.is_set() and time.monotonic() - heard_s < 3 * _LOOK_UP_S:
            with suppress(TimeoutError):
                packet, source = link.recvfrom(128)
                if link.family == socket.AF_INET:  # only it comes with the IP header
                    packet = packet[4 * (packet[0] & 15) :]
                if len(packet) >= _HEADER.size and source[0] == host:
                    kind, _, _, identifier, sequence = _HEADER.unpack_from(packet)
                    if (kind, identifier) == (_ICMP[link.family][2], self._identifier):
                        heard_s = time.monotonic()
                        self._answers.append((sequence, heard_s))
