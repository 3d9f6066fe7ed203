"""A mission in real time: the daemon and three emulated units, each a process, on real sockets."""

import math
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Self

import zmq

from eih_agent.daemon.children import Process, last_words, python_child, scratch_folder
from eih_agent.errors import Refusal
from eih_agent.settings.load import to_document
from eih_agent.settings.model import Agent, Scenario
from eih_agent.settings.write import to_toml
from eih_agent.simulation.hardware import Hardware
from eih_agent.simulation.world import join_times_s, known_at
from firmware_bridge import transport
from firmware_bridge.protocol import Report
from firmware_bridge.protocol.reports import ROLES

_START_TIMEOUT_S = 60.0
_LONGEST_WAIT_S = 0.1


class Rig:
    """The processes, and the loop that keeps the hardware model in step with the clock.

    `eih hil run` extends it with real units and faults.
    """

    def __init__(self, hardware: Hardware, speed: float) -> None:
        self.hardware = hardware
        self._speed = speed
        self._stack = ExitStack()
        self._folder = self._stack.enter_context(scratch_folder())
        self._context: transport.Context = zmq.Context()
        self._stack.callback(self._context.destroy, 0)
        self._log = self._folder / "log"
        self._agent = Agent(f"ipc://{self._folder}/agent")
        self._handlers: dict[transport.Socket, Callable[[], object]] = {}
        self._processes: dict[str, Process] = {}  # those that should be running, by role or "agent"
        self._lifetimes: dict[str, ExitStack] = {}
        self._pipes: dict[str, transport.Socket] = {}
        self._scheduled: set[str] = set()
        self._started: float | None = None
        self._joins_s = join_times_s(hardware.scenario)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def now(self) -> float:
        """Mission time by the clock, which the model may lag. It is 0 until the start."""
        return 0.0 if self._started is None else (time.monotonic() - self._started) * self._speed

    def fly(self, watch: Callable[[Hardware], object]) -> None:
        """Fly to the end or to the limit, and call `watch` after each round of reports."""
        hardware = self.hardware
        self._launch()
        self._started = time.monotonic()
        while not self._over() and hardware.now < hardware.limit_s:
            self._serve((self._due_s() - self.now()) / self._speed)
            self._play_script()
            if hardware.now >= hardware.next_report_s:
                for role, report in hardware.reports():
                    self._report(role, report)
                watch(hardware)

    def _launch(self) -> None:
        self._start_agent()
        for role in ROLES:
            self._start_unit(role, str(self._agent.endpoint), role, role)
        if not self._serve_until(lambda: len(self._scheduled) == len(ROLES), _START_TIMEOUT_S):
            raise Refusal(f"no schedule came in {_START_TIMEOUT_S:g} s{last_words(self._log)}")

    def _over(self) -> bool:
        return self.hardware.finished

    def _due_s(self) -> float:
        return min([self.hardware.next_report_s, *self._joins_s[-1:]])

    def _play_script(self) -> None:
        if self._joins_s and self._joins_s[-1] <= self.hardware.now:
            self._joins_s.pop()
            self._write_settings()
            self._reload_agent()

    def _reload_agent(self) -> None:
        self._processes["agent"].send_signal(signal.SIGHUP)

    def _report(self, role: str, report: Report) -> None:
        with suppress(zmq.Again):
            self._pipes[role].send_pyobj(report, zmq.NOBLOCK)

    def _serve(self, wait_s: float) -> None:
        """Wait for messages, bring the model up to now, and only then let them take effect."""
        wait_ms = math.ceil(min(max(wait_s, 0.0), _LONGEST_WAIT_S) * 1000)
        poller = zmq.Poller()
        for socket in self._handlers:
            poller.register(socket, zmq.POLLIN)
        ready = poller.poll(wait_ms)
        self.hardware.advance(min(self.now(), self.hardware.next_report_s))
        for socket, _ in ready:
            self._handlers[socket]()
        for name, process in self._processes.items():
            if process.poll() is not None:
                raise Refusal(f"the {name} process ended unasked{last_words(self._log)}")

    def _serve_until(self, condition: Callable[[], object], timeout_s: float) -> bool:
        give_up = time.monotonic() + timeout_s
        while not condition():
            if time.monotonic() > give_up:
                return False
            self._serve(_LONGEST_WAIT_S)
        return True

    def _write_settings(self) -> None:
        """Settings for an agent that touches none of the real hub's sockets, keys or state."""
        known = known_at(self.hardware.scenario, self.hardware.now)
        bench = Scenario(known.hub, known.users, known.radio, known.control, self._agent)
        draft = self._folder / "hub.new"
        draft.write_text(to_toml(to_document(bench)), encoding="utf-8")
        draft.replace(self._folder / "hub.toml")

    def _start_agent(self) -> None:
        self._write_settings()
        self._start(
            "agent", "eih_agent", "run", "-c", self._folder / "hub.toml", "--speed", self._speed
        )

    def _start_unit(self, role: str, endpoint: str, name: str, *roles: str) -> None:
        """Start the process that speaks for the model's `role`, and says it has `roles`."""
        # A socket of its own, so that nothing meant for an earlier process reaches this one.
        model = f"ipc://{self._folder}/{role}-{time.monotonic_ns()}"
        pipe = self._pipes[role] = self._context.socket(zmq.PAIR)
        pipe.bind(model)

        def take_schedule() -> None:
            self.hardware.apply(role, pipe.recv_pyobj())
            self._scheduled.add(role)

        self._handlers[pipe] = take_schedule
        module = "eih_agent.simulation.emulated_unit"
        self._start(role, module, model, endpoint, self._speed, name, *roles)

    def _start(self, name: str, module: str, *args: object) -> None:
        if name not in self._lifetimes:
            self._lifetimes[name] = self._stack.enter_context(ExitStack())
        lifetime = self._lifetimes[name]
        lifetime.close()  # sees off any earlier process of this name
        self._processes[name] = lifetime.enter_context(python_child(module, *args, log=self._log))


def fly(hardware: Hardware, speed: float, watch: Callable[[Hardware], object]) -> None:
    with Rig(hardware, speed) as rig:
        rig.fly(watch)
