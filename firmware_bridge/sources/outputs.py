"""Where reports go: to the agent, or to a stream as JSON lines."""

import json
import time
from collections.abc import Callable
from typing import Protocol, TextIO

import structlog

from firmware_bridge.protocol import Ack, Hello, Report
from firmware_bridge.protocol.codec import as_map
from firmware_bridge.unit import Unit

_RETRY_S = 0.005


class Outlet(Protocol):
    def send(self, report: Report, wait_s: float) -> bool:
        """False if the report was not taken within `wait_s`."""

    def serve(self) -> None:
        """Do what cannot wait for the next report."""


class Printer:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def send(self, report: Report, wait_s: float) -> bool:
        print(json.dumps(as_map(report)), file=self._stream)
        return True

    def serve(self) -> None:
        self._stream.flush()


class Reporter(Unit):
    """A unit with no role, which can tell that the agent is there and has read everything."""

    _away = False

    def send(self, report: Report, wait_s: float) -> bool:
        """Once the agent has failed to take a report, later ones do not wait for it."""
        taken = self._until(lambda: self.report(report), 0.0 if self._away else wait_s)
        if taken and self._away:
            structlog.get_logger().info("agent_back", unit=self.name)
        elif not (taken or self._away):
            structlog.get_logger().warning("agent_away", unit=self.name)
        self._away = not taken
        return taken

    def serve(self) -> None:
        self.poll()

    def join(self, wait_s: float) -> bool:
        return self._until(lambda: self._send(Hello()), wait_s)

    def confirm(self, wait_s: float) -> bool:
        """Whether the agent has read all that was sent. Hanging up sooner could lose the rest.

        Reports get no answer, but an ack earns a schedule, and the agent reads in order.
        """
        asked = self._until(lambda: self._send(Ack(0, 0)), wait_s)
        return asked and self._until(lambda: self.schedule is not None, wait_s)

    def _until(self, done: Callable[[], bool], wait_s: float) -> bool:
        deadline = time.monotonic() + wait_s
        while not done():
            if time.monotonic() >= deadline:
                return False
            time.sleep(_RETRY_S)
            self.poll()
        return True
