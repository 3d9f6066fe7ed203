"""The daemon: one process, and one poll loop around the controller."""

import gc
import math
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import structlog
import zmq

from eih_agent.daemon.ground.link import GroundLink, ground_socket
from eih_agent.daemon.ground.queries import Queries
from eih_agent.daemon.ground.roles import Holder, read_holders
from eih_agent.daemon.live_settings import LiveSettings
from eih_agent.daemon.log import EventLog
from eih_agent.daemon.notify import Notifier
from eih_agent.daemon.startup import keep_good_file, open_settings
from eih_agent.daemon.unit_link import UnitLink
from eih_agent.errors import InputError
from eih_agent.settings.load import load_scenario
from eih_agent.settings.model import Scenario
from eih_agent.state.worker import Worker
from firmware_bridge import transport
from firmware_bridge.acceptor import Acceptor
from firmware_bridge.keys import Gatekeeper, read_key_folder, read_secret_key
from firmware_bridge.process import catching
from firmware_bridge.throttle import ThrottledLog

_DISK_PATIENCE_S = 0.4  # at the start and at the stop, the only times that the disk is waited for


class _Reading(NamedTuple):
    """What a reload found on the disk."""

    file: Scenario | Exception
    holders: tuple[dict[bytes, Holder], list[str]]
    unit_keys: dict[bytes, str] | None


class Agent:
    """`speed` runs the agent's clock faster than real time, for a test bench."""

    def __init__(self, path: Path, endpoint: str | None = None, speed: float = 1.0) -> None:
        self._path = path
        file, self._disk, problem = open_settings(path)
        self._endpoint = endpoint or file.agent.endpoint or transport.default_endpoint()
        self._log = structlog.get_logger()
        self._throttled = ThrottledLog(self._log)
        self._event_log = EventLog()
        self._live = LiveSettings(file, self._disk, speed)
        if problem:
            self._live.refuse_file(problem)
        self._notifier = Notifier()
        self._mission = self._live.mission
        self._controller = self._mission.controller
        self._unit_keys: dict[bytes, str] = {}
        self._reader = Worker()  # of its own, so that one stuck file does not block the other
        self._reloads = 0
        self._stopping = False

    def run(self) -> None:
        """Serve until SIGTERM or SIGINT. SIGHUP reads the settings and the keys again."""
        with ExitStack() as stack:
            signals = stack.enter_context(catching(signal.SIGTERM, signal.SIGINT, signal.SIGHUP))
            context: transport.Context = zmq.Context()
            stack.callback(context.destroy, 0)
            gatekeeper = Gatekeeper(context)
            socket, acceptor = self._open_units(context, gatekeeper, stack)
            self._live.start_recording()
            self._controller = self._mission.controller
            if self._live.recorder:
                stack.callback(self._live.recorder.close)
            units = UnitLink(socket, acceptor, self._mission, self._throttled)
            handlers: dict[object, Callable[[], object]] = {
                signals.fileno(): lambda: self._on_signals(signals.take()),
                gatekeeper.socket: lambda: self._admit(gatekeeper),
                socket: units.drain,
                self._disk.worker.fileno(): self._disk.worker.collect,
                self._reader.fileno(): self._reader.collect,
                **self._open_ground(gatekeeper, stack, units),
            }
            self._live.tend()  # saves the new epoch before any schedule bears it
            self._disk.worker.finish(_DISK_PATIENCE_S)
            self._live.checkpoint()  # or an early crash would restart the deadline
            self._keep_good_file()
            gc.collect()
            gc.freeze()  # or each full collection would hold the loop to walk every module

            ground = self._live.file.ground
            self._log.info(
                "ready",
                endpoint=acceptor.endpoint,
                ground=ground and (ground.endpoint or ground.centre),
                users=len(self._controller.scenario.users),
                revision=self._live.journal.revision,
            )
            self._loop(units, handlers)
            self._notifier.stopping()
            self._live.checkpoint()
            if not self._disk.worker.finish(_DISK_PATIENCE_S):
                self._log.warning("save_failed", reason="the disk was too slow for a checkpoint")
        self._log.info("stopped")

    def _loop(self, units: UnitLink, handlers: dict[object, Callable[[], object]]) -> None:
        live, mission, controller = self._live, self._mission, self._controller
        poller = zmq.Poller()
        for source in handlers:
            poller.register(source, zmq.POLLIN)
        while not self._stopping:
            if time.monotonic() >= live.due_at:
                live.tend()
                units.requests.tend(live.journal.admissions)
            controller.step(mission.now())
            units.send_schedule()
            self._log_events()
            if time.monotonic() >= self._notifier.due_at:
                self._notifier.beat(controller)
            due_at = min(live.due_at, self._notifier.due_at)
            wait_s = (controller.due_s - mission.now()) / mission.speed
            wait_s = min(wait_s, due_at - time.monotonic())
            for source, _ in poller.poll(max(0, math.ceil(wait_s * 1000))):
                handlers[source]()

    def _open_units(
        self, context: transport.Context, gatekeeper: Gatekeeper, stack: ExitStack
    ) -> tuple[transport.Socket, Acceptor]:
        settings = self._live.file.agent
        socket = transport.open_socket(context, zmq.ROUTER, dead_after_s=15)
        if settings.unit_keys is not None:
            if settings.secret_key is None:
                raise InputError(f"{self._path}: agent.unit_keys needs agent.secret_key too")
            self._unit_keys |= read_key_folder(settings.unit_keys)
            gatekeeper.guard(socket, "units", read_secret_key(settings.secret_key), self._unit_keys)
        return socket, stack.enter_context(transport.listening(socket, self._endpoint))

    def _open_ground(
        self, gatekeeper: Gatekeeper, stack: ExitStack, units: UnitLink
    ) -> dict[object, Callable[[], object]]:
        live = self._live
        if (settings := live.file.ground) is None:
            return {}
        live.take_keys(*read_holders(settings))
        socket, acceptors = ground_socket(stack, gatekeeper, settings, live.admitted)
        queries = Queries(live, units.requests, [units.acceptor, *acceptors])
        link = GroundLink(socket, live.admitted, queries.serve, queries.counts, self._throttled)
        return {socket: link.drain}

    def _admit(self, gatekeeper: Gatekeeper) -> None:
        if (key := gatekeeper.answer()) is not None:
            self._throttled.warning("key_refused", key=key.decode())

    def _on_signals(self, numbers: set[int]) -> None:
        self._stopping |= bool(numbers - {signal.SIGHUP})
        # One reading that has not begun yet serves any number of signals.
        if signal.SIGHUP in numbers and self._reloads < 2:
            self._reloads += 1
            self._reader.submit(self._read_files, self._reload)

    def _read_files(self) -> _Reading:
        """In the reader's thread. A deleted key is revoked even if the settings are wrong."""
        try:
            file = load_scenario(self._path)
            folder = file.agent.unit_keys
            unit_keys = read_key_folder(folder) if folder else None
            return _Reading(file, read_holders(file.ground), unit_keys)
        except (InputError, OSError) as error:
            return _Reading(error, read_holders(self._live.file.ground), None)

    def _reload(self, reading: _Reading | Exception) -> None:
        self._reloads -= 1
        if isinstance(reading, Exception):
            self._live.refuse_file(reading)
            return
        self._live.take_keys(*reading.holders)
        if reading.unit_keys is not None:
            self._unit_keys.clear()
            self._unit_keys |= reading.unit_keys
        if isinstance(reading.file, Exception):
            self._live.refuse_file(reading.file)
            return
        if _fixed_at_start(reading.file) != _fixed_at_start(self._live.file):
            self._log.warning(
                "restart_needed", reason="[agent], [record], or ground's endpoint or key"
            )
        self._live.take_file(reading.file)
        self._keep_good_file()

    def _keep_good_file(self) -> None:
        if not self._live.file_problem:
            keep_good_file(self._live.file, self._disk)

    def _log_events(self) -> None:
        events = self._controller.events
        while events:
            _, name, details = events.popleft()
            self._event_log.add(name, details)


def _fixed_at_start(file: Scenario) -> object:
    return file.agent, file.record, file.ground and file.ground.fixed_at_start
