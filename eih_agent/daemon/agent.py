"""The daemon: one process, and one poll loop around the controller."""

import math
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import structlog
import zmq

from eih_agent.control.controller import Controller
from eih_agent.daemon.unit_link import UnitLink
from eih_agent.errors import InputError
from eih_agent.settings.load import load_scenario
from firmware_bridge import transport
from firmware_bridge.keys import Gatekeeper, read_key_folder, read_secret_key
from firmware_bridge.process import catching
from firmware_bridge.throttle import ThrottledLog

_TROUBLE = {"unit_lost", "unit_failed", "user_parked", "satellite_down", "planner_failed"}


class Agent:
    """`speed` runs the agent's clock faster than real time, for a test bench."""

    def __init__(self, path: Path, endpoint: str | None = None, speed: float = 1.0) -> None:
        self._path = path
        scenario = load_scenario(path)
        self._endpoint = endpoint or scenario.agent.endpoint or transport.default_endpoint()
        self._speed = speed
        self._started = time.monotonic()
        self._log = structlog.get_logger()
        self._throttled = ThrottledLog(self._log)
        self._controller = Controller(scenario, self._now())
        self._stopping = False

    def run(self) -> None:
        """Serve until SIGTERM or SIGINT. SIGHUP reads the settings again."""
        with ExitStack() as stack:
            signals = stack.enter_context(catching(signal.SIGTERM, signal.SIGINT, signal.SIGHUP))
            context: transport.Context = zmq.Context()
            stack.callback(context.destroy, 0)
            gatekeeper = Gatekeeper(context)
            socket = self._open_units(context, gatekeeper, stack)
            units = UnitLink(socket, self._controller, self._now, self._throttled)
            handlers: dict[object, Callable[[], object]] = {
                signals.fileno(): lambda: self._on_signals(signals.take()),
                gatekeeper.socket: lambda: self._admit(gatekeeper),
                socket: units.drain,
            }
            poller = zmq.Poller()
            for source in handlers:
                poller.register(source, zmq.POLLIN)

            users = len(self._controller.scenario.users)
            self._log.info("ready", endpoint=socket.get_string(zmq.LAST_ENDPOINT), users=users)
            while not self._stopping:
                self._controller.step(self._now())
                units.send_schedule()
                self._log_events()
                wait_s = (self._controller.due_s - self._now()) / self._speed
                for source, _ in poller.poll(max(0, math.ceil(wait_s * 1000))):
                    handlers[source]()
        self._log.info("stopped")

    def _now(self) -> float:
        return (time.monotonic() - self._started) * self._speed

    def _open_units(
        self, context: transport.Context, gatekeeper: Gatekeeper, stack: ExitStack
    ) -> transport.Socket:
        settings = self._controller.scenario.agent
        socket = transport.open_socket(context, zmq.ROUTER)
        if settings.unit_keys is not None:
            if settings.secret_key is None:
                raise InputError(f"{self._path}: agent.unit_keys needs agent.secret_key too")
            allowed = read_key_folder(settings.unit_keys)
            gatekeeper.guard(socket, "units", read_secret_key(settings.secret_key), allowed)
        stack.enter_context(transport.listening(socket, self._endpoint))
        return socket

    def _admit(self, gatekeeper: Gatekeeper) -> None:
        if (key := gatekeeper.answer()) is not None:
            self._throttled.warning("key_refused", key=key.decode())

    def _on_signals(self, numbers: set[int]) -> None:
        self._stopping = bool(numbers - {signal.SIGHUP})
        if signal.SIGHUP in numbers and not self._stopping:
            try:
                self._controller.configure(load_scenario(self._path), self._now())
            except InputError as error:
                self._log.error("reload_refused", reason=str(error))
            else:
                self._log.info("reloaded", users=len(self._controller.scenario.users))

    def _log_events(self) -> None:
        events = self._controller.events
        while events:
            _, name, details = events.popleft()
            (self._log.warning if name in _TROUBLE else self._log.info)(name, **details)
