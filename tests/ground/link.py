"""A satellite link for one TCP port on loopback: delay, loss, cuts and silent deaths."""

import heapq
import itertools
import random
import selectors
import socket
import threading
import time
from collections import Counter
from contextlib import suppress


class BadLink:
    """Forwards `endpoint` to `port`, `delay_s` later each way.

    TCP turns a lost packet into a stall, so a share `loss` of the chunks waits two more round
    trips, with all that follows it. `fault(direction, data)` may answer "cut", which drops the
    chunk and closes both ends, or "freeze", which drops everything from then on and tells nobody.
    """

    def __init__(self, port, delay_s=0.0, loss=0.0, fault=lambda direction, data: None, seed=1):
        self.fault = fault
        self.counts = Counter()
        self._port, self._delay_s, self._loss = port, delay_s, loss
        self._random = random.Random(seed)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._in_flight, self._order = [], itertools.count()
        self._free_at, self._frozen = {}, set()
        self._stopping = False
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._stopping = True
        self._thread.join()
        for end in (self._listener, *self._free_at):
            end.close()
        self._selector.close()

    def _serve(self):
        while not self._stopping:
            wait_s = self._in_flight[0][0] - time.monotonic() if self._in_flight else 1
            for key, _ in self._selector.select(min(wait_s, 0.05)):
                if key.data:
                    self._carry(key.fileobj, *key.data)
                else:
                    self._accept()
            while self._in_flight and self._in_flight[0][0] <= time.monotonic():
                _, _, end, data = heapq.heappop(self._in_flight)
                with suppress(OSError):
                    end.sendall(data) if data else end.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        ground, _ = self._listener.accept()
        try:
            hub = socket.create_connection(("127.0.0.1", self._port))
        except OSError:
            ground.close()
            return
        self.counts["connections"] += 1
        for end, other, direction in (ground, hub, "up"), (hub, ground, "down"):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._free_at[end] = time.monotonic() + 2 * self._delay_s  # TCP's own handshake
            self._selector.register(end, selectors.EVENT_READ, (other, direction))

    def _carry(self, end, other, direction):
        data = b""
        with suppress(OSError):
            data = end.recv(65536)
        if not data:
            self._selector.unregister(end)
        if end in self._frozen:
            return
        if data and (fault := self.fault(direction, data)):
            self.counts[f"{fault}_{direction}"] += 1
            self._frozen |= {end, other}
            if fault == "cut":
                self._send(end, b"")
                self._send(other, b"")
            return
        self._send(other, data)

    def _send(self, end, data):
        lost = self._random.random() < self._loss
        self.counts["lost"] += lost
        arrives_at = time.monotonic() + self._delay_s * (5 if lost else 1)
        self._free_at[end] = max(self._free_at[end], arrives_at)
        heapq.heappush(self._in_flight, (self._free_at[end], next(self._order), end, data))


def is_message(data):
    """Whether a chunk begins an encrypted message, as against a step of the handshake."""
    return b"\x07MESSAGE" in data[:20]
