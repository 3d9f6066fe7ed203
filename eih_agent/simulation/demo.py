"""A mission in real time: the daemon and three emulated units, each a process, on real sockets."""

import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from eih_agent.errors import Refusal
from eih_agent.settings.load import to_document
from eih_agent.settings.model import Agent, Scenario
from eih_agent.settings.write import to_toml
from eih_agent.simulation.children import python_child
from eih_agent.simulation.hardware import Hardware
from eih_agent.simulation.world import known_at
from firmware_bridge.protocol.reports import ROLES

_START_TIMEOUT_S = 60.0


def fly(hardware: Hardware, speed: float, watch: Callable[[Hardware], object]) -> None:
    """Fly to the end or to the limit, and call `watch` after each round of reports."""
    scenario = hardware.scenario
    with ExitStack() as stack:
        # Not under $TMPDIR, which may be too deep for a socket's path.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="eih-", dir="/tmp")))
        endpoint, log, settings = f"ipc://{folder}/units", folder / "log", folder / "hub.toml"
        write_bench_settings(settings, known_at(scenario, 0.0), endpoint)
        agent = stack.enter_context(
            python_child("eih_agent", "run", "-c", settings, "--speed", speed, log=log)
        )
        pipes = {
            role: start_unit(stack, role, log, endpoint=endpoint, speed=speed) for role in ROLES
        }
        joins_s = sorted({e.at_s for e in scenario.events if e.joins and e.at_s}, reverse=True)
        try:
            _await_first_schedules(hardware, pipes, agent)
            started = time.monotonic()
            while not hardware.finished and hardware.now < hardware.limit_s:
                wait_s = hardware.next_report_s / speed - (time.monotonic() - started)
                ready = wait(pipes.values(), max(0.0, wait_s))
                hardware.advance(min((time.monotonic() - started) * speed, hardware.next_report_s))
                for role, pipe in pipes.items():
                    if pipe in ready:
                        hardware.apply(role, pipe.recv())
                if joins_s and joins_s[-1] <= hardware.now:
                    write_bench_settings(settings, known_at(scenario, joins_s.pop()), endpoint)
                    agent.send_signal(signal.SIGHUP)
                if hardware.now >= hardware.next_report_s:
                    for role, report in hardware.reports():
                        pipes[role].send(report)
                    watch(hardware)
                    if agent.poll() is not None:
                        raise EOFError
        except (EOFError, ConnectionError):
            last_words = "\n".join(log.read_text(errors="replace").splitlines()[-5:])
            raise Refusal(f"a process of the demo failed; the log ends:\n{last_words}") from None


def write_bench_settings(path: Path, scenario: Scenario, endpoint: str) -> None:
    """Settings for an agent that touches none of the real hub's sockets, keys or state."""
    bench = Scenario(scenario.hub, scenario.users, scenario.radio, scenario.control)
    draft = path.with_suffix(".new")
    draft.write_text(to_toml(to_document(replace(bench, agent=Agent(endpoint)))), encoding="utf-8")
    draft.replace(path)


def start_unit(stack: ExitStack, role: str, log: Path, **options: Any) -> Connection:
    """Start an emulated unit, with `options` for its `Unit`, and return the pipe to it."""
    ours, theirs = socket.socketpair()
    with theirs:
        module, fd = "eih_agent.simulation.emulated_unit", theirs.fileno()
        stack.enter_context(python_child(module, fd, log=log, pass_fds=[fd]))
    pipe = stack.enter_context(Connection(ours.detach()))
    pipe.send((role, options))
    return pipe


def _await_first_schedules(
    hardware: Hardware, pipes: dict[str, Connection], agent: "subprocess.Popen[bytes]"
) -> None:
    give_up = time.monotonic() + _START_TIMEOUT_S
    for role, pipe in pipes.items():
        while not pipe.poll(0.1):
            if agent.poll() is not None or time.monotonic() > give_up:
                raise EOFError
        hardware.apply(role, pipe.recv())
