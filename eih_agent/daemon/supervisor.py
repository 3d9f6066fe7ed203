"""Does systemd's job for a hub that has none: starts its processes, restarts them, and stops them.

The agent starts first, and the units once it is ready. It tells us so, and feeds a watchdog, just
as it would tell systemd.
"""

import math
import os
import select
import signal
import socket
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

import structlog

from eih_agent.daemon.children import Process, child, scratch_folder
from eih_agent.errors import InputError, Refusal
from firmware_bridge.process import catching

WATCHDOG_S = 20.0

_START_S = 60.0  # for the agent to get ready
_STEADY_S = 10.0  # a run that was shorter doubles the pause before the next
_LEAST_PAUSE_S, _MOST_PAUSE_S = 0.1, 5.0
_GRACE_S = 10.0
_BAD_INPUT = 2


@dataclass(frozen=True)
class Service:
    name: str
    arguments: Sequence[str]  # of `eih`
    environment: Mapping[str, str] = field(default_factory=dict)
    feed: str = ""  # a shell command that writes to its input
    vital: bool = False  # if it refuses its settings at the first start, nothing runs. It reloads


class _Runner:
    """One service, from start to start."""

    def __init__(self, service: Service, environment: Mapping[str, str]) -> None:
        self.service = service
        self.process: Process | None = None
        self.starts = 0
        self.start_at = 0.0
        self._environment = {**service.environment, **environment}
        self._stack = ExitStack()
        self._started_at = 0.0
        self._pause_s = 0.0
        self._log = structlog.get_logger(service=service.name)

    def tend(self) -> int | None:
        """Start it when that is due. Returns its exit status if it has just ended."""
        if self.process is None:
            if time.monotonic() >= self.start_at:
                self._start()
        elif (status := self.process.poll()) is not None:
            self._log.warning("service_ended", status=status)
            self._rest()
            return status
        return None

    def signal(self, number: int) -> None:
        if self.process:
            self.process.send_signal(number)

    def stop(self) -> None:
        self._stack.close()
        self.process = None

    def _start(self) -> None:
        # -P keeps a file in the hub's folder from shadowing a module.
        command = [sys.executable, "-P", "-m", "eih_agent", *self.service.arguments]
        self.starts, self._started_at = self.starts + 1, time.monotonic()
        try:
            reader, writer = os.pipe()
            with os.fdopen(reader), os.fdopen(writer, "w"):
                if feed := self.service.feed:
                    self._stack.enter_context(child(["sh", "-c", feed], None, stdout=writer))
                self.process = self._stack.enter_context(
                    child(command, None, self._environment, stdin=reader, grace_s=_GRACE_S)
                )
        except OSError as error:  # out of memory, say, which may pass
            self._log.warning("service_not_started", reason=str(error))
            self._rest()
        else:
            self._log.info("service_started", pid=self.process.pid)

    def _rest(self) -> None:
        self.stop()
        steady = time.monotonic() - self._started_at > _STEADY_S
        self._pause_s = min(max(0 if steady else 2 * self._pause_s, _LEAST_PAUSE_S), _MOST_PAUSE_S)
        self.start_at = time.monotonic() + self._pause_s


def supervise(agent: Service, units: Sequence[Service]) -> dict[str, int]:
    """Run until SIGTERM or SIGINT, and return how often each was started. SIGHUP is passed on."""
    numbers = signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGCHLD
    with ExitStack() as stack:
        signals = stack.enter_context(catching(*numbers))
        watchdog = _Watchdog(stack, stack.enter_context(scratch_folder()) / "notify")
        first = _Runner(agent, watchdog.environment)
        runners = [first, *(_Runner(unit, {}) for unit in units)]
        for runner in runners:
            stack.callback(runner.stop)  # the agent last, so that it hears the units' last reports
        while not (caught := signals.take()) & {signal.SIGTERM, signal.SIGINT}:
            watchdog.tend(first)
            if signal.SIGHUP in caught and watchdog.is_ready:
                for runner in runners:
                    if runner.service.vital:
                        runner.signal(signal.SIGHUP)
            running = runners if watchdog.was_ready else [first]
            for runner in running:
                status = runner.tend()
                if status and status > 0 and (runner.starts == 1 or not watchdog.was_ready):
                    _judge_first_start(runner.service, status, watchdog.was_ready)
            due_at = min((r.start_at for r in running if not r.process), default=math.inf)
            wait_s = min(max(0.0, due_at - time.monotonic()), 1.0)
            select.select([signals.fileno(), watchdog.socket.fileno()], [], [], wait_s)
    return {runner.service.name: runner.starts for runner in runners}


def _judge_first_start(service: Service, status: int, agent_was_ready: bool) -> None:
    """Somebody is still watching, and had better know at once. Later on, restarts never give up."""
    reason = f"the {service.name} could not start; its reason is above"
    if service.vital and status == _BAD_INPUT:
        raise InputError(reason)
    if not agent_was_ready:
        raise Refusal(reason)


class _Watchdog:
    """Hears the agent's notices, and kills an agent whose loop has stopped sending them."""

    def __init__(self, stack: ExitStack, path: Path) -> None:
        self.socket = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self.socket.bind(str(path))
        self.socket.setblocking(False)
        self.environment = {"NOTIFY_SOCKET": str(path), "WATCHDOG_USEC": f"{WATCHDOG_S * 1e6:.0f}"}
        self.is_ready = self.was_ready = False
        self._watched: Process | None = None
        self._due_at = math.inf

    def tend(self, agent: _Runner) -> None:
        if agent.process is not self._watched:
            self._watched, self.is_ready = agent.process, False
            self._due_at = time.monotonic() + _START_S
        with suppress(BlockingIOError):
            while notice := self.socket.recv(4096):
                self._due_at = time.monotonic() + WATCHDOG_S
                if notice.startswith(b"READY=1"):
                    self.is_ready = self.was_ready = True
        if agent.process and time.monotonic() > self._due_at:
            structlog.get_logger().warning("service_hung", service=agent.service.name)
            agent.signal(signal.SIGKILL)
