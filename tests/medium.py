"""A bottleneck for loopback TCP, as a link or as shared air."""

import select
import socket
import threading
import time
from collections import deque
from contextlib import ExitStack, suppress

PACKET = 2920
_BUFFER = 16 << 10


class Medium:
    """Connections take turns by packet, and each packet holds the medium for its own time.

    It paces its reads and has small buffers, so whatever is sent too early waits at the sender.
    """

    def __init__(self, stack: ExitStack, delay_s=0.0):
        self.carried = 0
        self.down = False  # nothing passes, and connections are cut
        self._delay_s = delay_s
        self._listeners, self._forward, self._back = {}, {}, {}
        self._flying = deque()
        self._stop = threading.Event()
        thread = threading.Thread(target=self._run, daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(self._stop.set)

    def entrance(self, port, rate_bps, host="127.0.0.1", far_host="127.0.0.1"):
        """A port that leads to `port` at `rate_bps()`."""
        listener = socket.create_server((host, 0))
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        self._listeners = self._listeners | {listener: ((far_host, port), rate_bps)}
        return listener.getsockname()[1]

    def _run(self):
        free_s = 0.0
        while not self._stop.is_set():
            now = time.monotonic()
            while self._flying and self._flying[0][0] <= now:
                _, target, data = self._flying.popleft()
                with suppress(OSError):
                    target.sendall(data) if data else target.shutdown(socket.SHUT_RDWR)
            watched = [*self._listeners, *self._back, *(self._forward if free_s <= now else ())]
            due_s = self._flying[0][0] if self._flying else now + 0.05
            wait_s = min(due_s, free_s if free_s > now else due_s) - now
            ready = select.select(watched, [], [], min(wait_s, 0.05))[0]
            now = time.monotonic()
            for line in ready:
                if line in self._listeners:
                    self._join(line)
                elif line in self._back:
                    self._carry(line, self._back, self._back[line], 1 << 16)
            turn = [line for line in self._forward if line in ready]
            if turn:
                far, rate_bps = self._forward[line := turn[0]] = self._forward.pop(turn[0])
                if (rate := rate_bps()) < 1e3:
                    free_s = now + 0.02
                    continue
                size = self._carry(line, self._forward, far, PACKET if rate > 1e6 else PACKET // 4)
                self.carried += size
                free_s = max(free_s, now - 0.01) + 8 * size / rate
        for line in (*self._listeners, *self._forward, *self._back):
            line.close()

    def _join(self, listener):
        near, (address, rate_bps) = listener.accept()[0], self._listeners[listener]
        try:
            far = socket.create_connection(address, 5)
        except OSError:
            near.close()
            return
        for line in near, far:
            line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._forward[near], self._back[far] = (far, rate_bps), near

    def _carry(self, line, lines, target, most):
        data = b""
        with suppress(OSError):
            data = b"" if self.down else line.recv(most)
        if not data:
            del lines[line]
        self._flying.append((time.monotonic() + self._delay_s, target, data))
        return len(data)
