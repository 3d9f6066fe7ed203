"""TCP flows between namespaces, which send as fast as they are let."""

import ctypes
import select
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_CLONE_NEWNET = 0x40000000


def socket_in(space, address, kind=socket.SOCK_STREAM, family=None):
    """A socket stays in the namespace of the thread that made it."""

    def make():
        with Path("/run/netns", space.name).open() as handle:
            assert ctypes.CDLL(None).setns(handle.fileno(), _CLONE_NEWNET) == 0
        return socket.socket(
            family or (socket.AF_INET6 if ":" in address else socket.AF_INET), kind
        )

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(make).result()


@contextmanager
def flowing(*routes):
    """Yields the bits delivered so far on each (space, address, far space, address, port)."""
    bits = [0] * len(routes)
    senders, receivers = [], []
    done = threading.Event()

    def pump():
        while not done.wait(0.01):
            readable, writable, _ = select.select(receivers, senders, [], 0)
            for receiver in readable:
                bits[receivers.index(receiver)] += 8 * len(receiver.recv(1 << 20))
            for sender in writable:
                with suppress(BlockingIOError):
                    sender.send(bytes(1 << 16), socket.MSG_DONTWAIT)

    with ExitStack() as stack:
        for near, source, far, target, port in routes:
            listener = stack.enter_context(socket_in(far, target))
            listener.bind((target, port))
            listener.listen()
            listener.settimeout(20)
            sender = stack.enter_context(socket_in(near, source))
            sender.settimeout(20)
            sender.bind((source, 0))
            sender.connect((target, port))
            sender.setblocking(False)
            senders.append(sender)
            receivers.append(stack.enter_context(listener.accept()[0]))
        thread = threading.Thread(target=pump)
        thread.start()
        stack.callback(thread.join)
        stack.callback(done.set)
        yield bits.copy
