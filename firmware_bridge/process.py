"""What every long-running command needs: logs on stderr, and signals that wake its poll loop."""

import os
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import structlog


class _Stderr:
    """A log on a full disk loses its lines, and must not end the process."""

    def _write(self, line: str) -> None:
        with suppress(OSError):
            os.write(2, f"{line}\n".encode(errors="backslashreplace"))

    info = warning = error = _write


def configure_logging() -> None:
    """Lines for a person on a terminal, and JSON anywhere else."""
    renderer: structlog.typing.Processor = structlog.processors.JSONRenderer()
    if sys.stderr.isatty():
        # repr keeps outside text from driving the terminal.
        renderer = structlog.dev.ConsoleRenderer(repr_native_str=True)
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            renderer,
        ],
        logger_factory=lambda *names: _Stderr(),
    )


class Signals:
    """Signals as something to poll: `fileno()` turns readable, and `take()` says which came."""

    def __init__(self, reader: socket.socket) -> None:
        self._reader = reader

    def fileno(self) -> int:
        return self._reader.fileno()

    def take(self) -> set[int]:
        with suppress(BlockingIOError):
            return set(self._reader.recv(256))
        return set()


@contextmanager
def catching(*numbers: int) -> Iterator[Signals]:
    """Catch these signals, or else SIGTERM and SIGINT. For the main thread only."""
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        former_fd = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        former = {
            number: signal.signal(number, lambda number, frame: None)
            for number in numbers or (signal.SIGTERM, signal.SIGINT)
        }
        try:
            yield Signals(reader)
        finally:
            for number, handler in former.items():
                signal.signal(number, handler)
            signal.set_wakeup_fd(former_fd)
