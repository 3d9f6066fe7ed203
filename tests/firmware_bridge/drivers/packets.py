"""A medium for real packets between namespaces: senders take turns by frame, as on Wi-Fi."""

import ctypes
import select
import socket
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

_CLONE_NEWNET = 0x40000000
_ALL = socket.htons(3)


def _tap(space, interface):
    def make():
        with Path("/run/netns", space.name).open() as handle:
            assert ctypes.CDLL(None).setns(handle.fileno(), _CLONE_NEWNET) == 0
        tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, _ALL)
        tap.setsockopt(263, 15, 1)  # PACKET_VNET_HDR carries the unfinished checksums along
        tap.setsockopt(263, 23, 1)  # PACKET_IGNORE_OUTGOING
        tap.setsockopt(socket.SOL_SOCKET, 33, 1 << 22)  # SO_RCVBUFFORCE
        tap.bind((interface, 3))
        tap.setblocking(False)
        return tap

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(make).result()


class Packets:
    """`rates_bps[n]` is sender n's rate, and may be changed. The way back is free."""

    def __init__(self, rates_bps, shared, delay_s, queue):
        self.rates_bps, self.airtime_s = list(rates_bps), [0.0] * len(rates_bps)
        self.queues = [deque() for _ in rates_bps]
        self.cut = False
        self.stop = threading.Event()
        self._shared, self._delay_s, self._queue = shared, delay_s, queue

    def run(self, far, senders):
        free_s, flying, turn = [0.0] * len(senders), deque(), 0
        while not self.stop.is_set():
            for tap in select.select([far, *senders], [], [], 0.001)[0]:
                with suppress(BlockingIOError):
                    while frame := tap.recv(1 << 16):
                        if self.cut:
                            continue
                        if tap is far:
                            flying.append((time.monotonic() + self._delay_s, senders, frame))
                        elif len(queue := self.queues[senders.index(tap)]) < self._queue:
                            queue.append(frame)
            now, idle = time.monotonic(), 0
            while idle < len(senders):
                medium = 0 if self._shared else turn
                if self._shared and free_s[0] > now:
                    break
                idle += 1
                if self.queues[turn] and free_s[medium] <= now:
                    frame, idle = self.queues[turn].popleft(), 0
                    time_s = 8 * len(frame) / self.rates_bps[turn]
                    free_s[medium] = max(free_s[medium], now - 0.01) + time_s
                    self.airtime_s[turn] += time_s
                    flying.append((now + self._delay_s, [far], frame))
                turn = (turn + 1) % len(senders)
            while flying and flying[0][0] <= now:
                _, taps, frame = flying.popleft()
                for tap in taps:
                    with suppress(OSError):
                        tap.send(frame)


@contextmanager
def medium(between, name, far, senders, rates_bps, shared=True, delay_s=0.0, queue=30):
    """Joins `far` and `senders`, each a (namespace, address), by links called `name`."""
    taps = []
    for number, (space, address) in enumerate([far, *senders]):
        mac = f"02:00:00:00:00:{number:02x}"
        space.run(
            f"ip link add {name} address {mac} type veth peer name m{number} netns {between.name}"
        )
        space.run(f"ip address add {address} dev {name}")
        space.run(f"ip link set {name} up gso_max_segs 1")
        between.run(f"ip link set m{number} up")
        taps.append(_tap(between, f"m{number}"))
    packets = Packets(rates_bps, shared, delay_s, queue)
    thread = threading.Thread(target=packets.run, args=(taps[0], taps[1:]))
    thread.start()
    try:
        yield packets
    finally:
        packets.stop.set()
        thread.join()
        for tap in taps:
            tap.close()
