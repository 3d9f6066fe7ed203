"""Takes a ZeroMQ socket's connections for it, and passes their bytes on unchanged.

Two things cannot be had from libzmq's own listener:

- It lets each caller send a whole message's worth before the handshake, and takes any number.
- It aborts the process on a heartbeat that it reads after its sender has hung up, which happens
  whenever the receive queue was full (libzmq #4364). Here it never sees a hang-up, only the end
  of the data.
"""

import math
import selectors
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import structlog

from firmware_bridge.throttle import ThrottledLog

MAX_HANDSHAKES = 128
MAX_HANDSHAKE_BYTES = 4096  # a CURVE handshake takes about 600
_GRACE_S = 3.0  # a handshake over a satellite takes 2; an older one may make way for a new caller
_RETRY_S = 0.25
_READ_BYTES = 256 << 10
_BATCH_BYTES = 24 << 10  # after a larger read more is waiting, and a rest would hold it back
_GREETING_BYTES = 64


class _Handshake:
    """Follows ZMTP just far enough to tell when a caller is in."""

    def __init__(self, keyed: bool) -> None:
        self.began_s = time.monotonic()
        self.heard = b""
        self.said = b""
        self._keyed = keyed

    def finished(self) -> bool:
        if self._keyed:
            return b"\x05READY" in self.said
        heard, frame = self.heard, self.heard[_GREETING_BYTES:]
        if len(heard) > 10 and (heard[0] != 0xFF or heard[10] < 3):
            return True  # before ZMTP 3 there is only the greeting
        start = 9 if frame and frame[0] & 2 else 2
        return len(frame) >= start + int.from_bytes(frame[1:start])


class _End:
    """One of a connection's two sockets."""

    other: "_End"

    def __init__(self, line: socket.socket, is_caller: bool) -> None:
        line.setblocking(False)
        self.line = line
        self.is_caller = is_caller
        self.unsent: bytes | memoryview = b""
        self.events = 0
        self.closed = False


class Acceptor:
    """Serves `listener` from a thread. `dial` opens a connection to the ZeroMQ socket."""

    def __init__(
        self,
        listener: socket.socket,
        endpoint: str,
        dial: Callable[[], socket.socket],
        keyed: bool,
    ) -> None:
        self.endpoint = endpoint  # as bound, with the port that the system chose
        self.dropped = 0  # handshakes that were cut off for their size or their number
        self.batch_s = 0.0  # if set, a trickle is read only this often, since waking up is dear
        self._listener = listener
        self._dial = dial
        self._keyed = keyed
        self._log = ThrottledLog(structlog.get_logger(endpoint=endpoint))
        self._callers: set[_End] = set()
        self._handshakes: dict[_End, _Handshake] = {}  # by caller, oldest first
        self._buffer = memoryview(bytearray(_READ_BYTES))
        self._resting: set[_End] = set()
        self._reads_from_s = self._accepts_from_s = math.inf
        self._stop, self._stop_signal = socket.socketpair()
        self._stopped = threading.Event()
        self._selector = selectors.DefaultSelector()
        listener.setblocking(False)
        self._selector.register(listener, selectors.EVENT_READ)
        self._selector.register(self._stop, selectors.EVENT_READ)
        threading.Thread(target=self._serve, name="acceptor", daemon=True).start()

    @property
    def unfinished(self) -> int:
        return len(self._handshakes)

    def close(self) -> None:
        """Free the endpoint and hang up on all. The thread ends once libzmq has let go too."""
        with self._stop_signal:
            self._stop_signal.send(b"x")
        self._stopped.wait()

    def _serve(self) -> None:
        with self._selector:
            try:
                while self._callers or not self._stopped.is_set():
                    self._turn()
            finally:
                self._stopped.set()

    def _turn(self) -> None:
        now = time.monotonic()
        if now >= self._accepts_from_s:
            self._accepts_from_s = math.inf
            self._selector.register(self._listener, selectors.EVENT_READ)
        if now >= self._reads_from_s:
            self._reads_from_s = math.inf
            while self._resting:
                self._watch(self._resting.pop())
        wait_s = min(self._accepts_from_s, self._reads_from_s) - now
        for key, events in self._selector.select(wait_s if wait_s < math.inf else None):
            if key.fileobj is self._stop:
                self._stop_listening()
                return
            if key.fileobj is self._listener:
                self._accept()
                continue
            end: _End = key.data
            if events & end.events & selectors.EVENT_WRITE:
                self._write(end, end.unsent)
            if events & end.events & selectors.EVENT_READ:
                self._read(end)
            self._watch(end)

    def _accept(self) -> None:
        if len(self._handshakes) >= MAX_HANDSHAKES:
            oldest, handshake = next(iter(self._handshakes.items()))
            if time.monotonic() < handshake.began_s + _GRACE_S:
                self._pause()
                return
            self._drop(oldest, f"{MAX_HANDSHAKES} handshakes are unfinished")
        line = None
        try:
            line, _ = self._listener.accept()
            caller, server = _End(line, is_caller=True), _End(self._dial(), is_caller=False)
        except OSError as error:
            if line:
                line.close()
            if not isinstance(error, BlockingIOError | ConnectionAbortedError):
                self._log.warning("accept_failed", reason=error.strerror)
                self._pause()
            return
        caller.other, server.other = server, caller
        self._callers.add(caller)
        self._handshakes[caller] = _Handshake(self._keyed)
        self._watch(caller)

    def _pause(self) -> None:
        """Leave new callers in the kernel's queue for a moment."""
        self._selector.unregister(self._listener)
        self._accepts_from_s = time.monotonic() + _RETRY_S

    def _read(self, end: _End) -> None:
        caller = end if end.is_caller else end.other
        handshake = self._handshakes.get(caller)
        try:
            count = end.line.recv_into(self._buffer, MAX_HANDSHAKE_BYTES if handshake else 0)
        except BlockingIOError:
            return
        except OSError:
            count = 0
        if not count:
            self._hang_up(caller)
            if not end.is_caller:
                self._release(end)
            return
        data = self._buffer[:count]
        if handshake:
            if end.is_caller:
                handshake.heard += data
            else:
                handshake.said += data
            if handshake.finished():
                del self._handshakes[caller]
            elif len(handshake.heard) > MAX_HANDSHAKE_BYTES:
                self._drop(caller, f"a handshake may take {MAX_HANDSHAKE_BYTES} bytes")
                return
        elif end.is_caller and self.batch_s and count < _BATCH_BYTES:
            self._resting.add(end)
            self._reads_from_s = min(self._reads_from_s, time.monotonic() + self.batch_s)
        self._write(end.other, data)

    def _write(self, end: _End, data: bytes | memoryview) -> None:
        try:
            end.unsent = bytes(data[end.line.send(data) :])
        except BlockingIOError:
            end.unsent = bytes(data)
        except OSError:  # it has gone, but what it sent before is still to be read
            end.unsent = b""

    def _drop(self, caller: _End, reason: str) -> None:
        self.dropped += 1
        self._log.warning("handshake_dropped", reason=reason, dropped=self.dropped)
        self._hang_up(caller)

    def _hang_up(self, caller: _End) -> None:
        """Close the caller's socket, and let libzmq read to the end before it closes its own."""
        self._handshakes.pop(caller, None)
        with suppress(OSError):
            caller.other.line.shutdown(socket.SHUT_WR)
        caller.other.unsent = b""
        self._close(caller)

    def _release(self, server: _End) -> None:
        self._close(server)
        self._callers.remove(server.other)

    def _close(self, end: _End) -> None:
        end.closed, end.unsent = True, b""
        self._watch(end)
        end.line.close()

    def _watch(self, either: _End) -> None:
        """Read from an end only once the other has taken what was read before."""
        for end in either, either.other:
            unread = end.closed or end.other.unsent or end in self._resting
            events = 0 if unread else selectors.EVENT_READ
            events |= selectors.EVENT_WRITE if end.unsent else 0
            if events != end.events:
                if end.events:
                    self._selector.unregister(end.line)
                if events:
                    self._selector.register(end.line, events, end)
                end.events = events

    def _stop_listening(self) -> None:
        for line in self._listener, self._stop:
            with line, suppress(KeyError):
                self._selector.unregister(line)
        self._accepts_from_s = math.inf
        for caller in self._callers:
            self._hang_up(caller)
        self._stopped.set()
