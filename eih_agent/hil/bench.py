"""`eih hil run`: the demo's rig, with a tap, real units, faults and a judge.

real units ──────▶ ┌─────┐
                   │ tap │ ──▶ the agent, here or on another board
emulated units ──▶ └─────┘
      ▲               │ what the real units applied and did
      └── the model ◀─┘
"""

import math
import signal
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from eih_agent.daemon.children import last_words
from eih_agent.errors import InputError, Refusal
from eih_agent.hil.agent_socket import open_agent_socket
from eih_agent.hil.findings import Finding
from eih_agent.hil.judge import Judge
from eih_agent.hil.partly_real import STAGE_OF, Accounts, PartlyRealHardware
from eih_agent.hil.tap import Link, Tap
from eih_agent.planning.problem import Floats
from eih_agent.settings.hil import PROCESS_FAULTS, Fault
from eih_agent.settings.model import Agent
from eih_agent.simulation.demo import Rig
from eih_agent.simulation.hardware import Hardware
from firmware_bridge import transport
from firmware_bridge.keys import ClientKeys, Gatekeeper
from firmware_bridge.protocol import (
    Ack,
    Hello,
    Platform,
    Progress,
    Report,
    Schedule,
    UnitMessage,
    fallback,
)
from firmware_bridge.protocol.reports import LEVELS, ROLES, TOTALS

_SIGNAL_OF = {"kill": signal.SIGKILL, "stop": signal.SIGTERM, "freeze": signal.SIGSTOP}
_LAST_REPORT_WAIT_S = 5.0
_FLUSH_MS = 500


@dataclass(frozen=True)
class Wiring:
    real: frozenset[str] = frozenset()
    listen: Agent = field(default_factory=Agent)  # where real units connect
    agent: str | None = None  # its endpoint, if it runs elsewhere
    agent_keys: ClientKeys | None = None
    wait_s: float = 60.0
    log: Path | None = None


class Bench(Rig):
    hardware: PartlyRealHardware

    def __init__(
        self,
        hardware: PartlyRealHardware,
        speed: float,
        wiring: Wiring,
        say: Callable[[str], object],
    ) -> None:
        scenario = hardware.scenario
        faults = [fault for fault in scenario.hil.faults if fault.kind in PROCESS_FAULTS]
        for fault in faults:
            if fault.target in wiring.real or (fault.target == "agent" and wiring.agent):
                raise InputError(
                    f"hil.fault: the bench does not run the {fault.target}, so it cannot "
                    f'{fault.kind} it; kind = "cut" takes its link away'
                )
        super().__init__(hardware, speed)
        self._wiring, self._say = wiring, say
        self._log = wiring.log or self._log
        self._agent = replace(self._agent, state_dir=self._folder / "state")
        self._inner = f"ipc://{self._folder}/bench"
        self._judge = Judge(scenario, speed)
        self._tap = Tap(self, self._dial, self.now, scenario.hil.faults, scenario.simulation.seed)
        # Latest first; at one instant a fault ends before the next begins.
        edges = [(f.at_s, True, f) for f in faults] + [(f.end_s, False, f) for f in faults]
        self._script = sorted(edges, key=lambda edge: edge[:2], reverse=True)
        self._frozen: set[str] = set()
        self._refused: set[bytes] = set()
        self._agent_listens = self._reload_wanted = False
        self._applied: dict[str, Schedule] = {}  # by each real unit
        self._real_reports: set[type | str] = set()  # kinds of report, and columns of progress
        self._told = Accounts(hardware.ids)  # what the emulated units got through to the agent
        self._before_boot: dict[str, dict[str, Floats]] = {role: {} for role in ROLES}
        self._end_s = math.inf
        hardware.limit_s = _limit_s(hardware, speed)

    def run(self, watch: Callable[[Hardware], object]) -> list[Finding]:
        try:
            self.fly(watch)
        except Refusal as error:
            return self._judge.findings(self.hardware, cut_short=str(error))
        return self._judge.findings(self.hardware)

    # The rig's steps.

    def _launch(self) -> None:
        wiring, links = self._wiring, self._tap.links.values()
        if wiring.agent:
            self._dial_agent().close()  # a bad endpoint fails here, before anybody waits
        gatekeeper = Gatekeeper(self._context)
        self._handlers[gatekeeper.socket] = lambda: self._admit(gatekeeper)
        self._listen(gatekeeper, Agent(self._inner), real=False)
        if wiring.real:
            endpoint = self._listen(gatekeeper, wiring.listen, real=True)
            self._say(f"Waiting for the real {', '.join(sorted(wiring.real))} at {endpoint}")

        def absent() -> str:
            present = (link.roles for link in links if link.real)
            return " or ".join(sorted(wiring.real.difference(*present)))

        def scheduled() -> bool:
            held = {role for link in links if link.held for role in self._roles_of(link)}
            return len(held) == len(ROLES) and self._tap.stands_for.keys() <= self._tap.links.keys()

        if not self._serve_until(lambda: not absent(), wiring.wait_s):
            raise Refusal(f"no {absent()} unit said hello within {wiring.wait_s:g} s")
        if not wiring.agent:
            self._start_agent()
        for role in ROLES:
            self._start_stand_in(role)
        if not self._serve_until(scheduled, wiring.wait_s):
            hint = f"; is the agent at {wiring.agent}, and does it list our key?"
            cause = hint if wiring.agent else last_words(self._log)
            raise Refusal(f"no schedule came within {wiring.wait_s:g} s{cause}")
        self._tap.open()

    def _over(self) -> bool:
        if not (self.hardware.finished and self._judge.settled):
            return False
        # The agent should hear how it ended, if a report can still get through.
        wait_s = self.hardware.scenario.simulation.report_s + _LAST_REPORT_WAIT_S * self._speed
        self._end_s = min(self._end_s, self.now() + wait_s)
        return self.now() >= self._end_s or all(
            np.allclose(self._told.totals.get(name, 0.0), getattr(self.hardware.totals, name), 1e-9)
            for name, role in STAGE_OF.items()
            if role not in self.hardware.measured
        )

    def _due_s(self) -> float:
        return min(super()._due_s(), self._tap.due_s, *(edge[0] for edge in self._script[-1:]))

    def _play_script(self) -> None:
        super()._play_script()
        while self._script and self._script[-1][0] <= self.hardware.now:
            _, begins, fault = self._script.pop()
            (self._begin if begins else self._end)(fault)
        if self._reload_wanted and self._agent_listens and "agent" in self._processes:
            self._reload_wanted = False
            super()._reload_agent()
        self._tap.release_delayed()
        self._judge.tick(self.now())

    def _reload_agent(self) -> None:
        self._reload_wanted = True  # SIGHUP would end an agent that is still starting

    def _report(self, role: str, report: Report) -> None:
        """Pass on what the model says, except what a real unit says itself."""
        if role not in self._processes or role in self._frozen:
            return
        if role in self.hardware.measured and not isinstance(report, Platform):
            return
        if isinstance(report, Progress):
            if role not in self._wiring.real or self._gave_up_on_real_progress():
                super()._report(role, self._own_progress(role, report))
        elif type(report) not in self._real_reports:
            super()._report(role, report)

    # What the tap sees.

    def from_unit(self, link: Link, message: UnitMessage, passed_on: bool) -> None:
        body = message.body
        if isinstance(body, Ack):
            schedule = self._judge.acked(link.unit, body, self.now())
            if schedule and link.real:
                self._applied[link.unit] = schedule
                self._model(link, schedule)
        elif isinstance(body, Hello):
            if body.fallback:
                self._judge.fell_back(link.unit, self.now())
                if schedule := self._applied.pop(link.unit, None):
                    self._model(link, fallback(schedule))
        elif link.real:
            self._real_reports.add(type(body))
            if isinstance(body, Progress):
                self._take_real_progress(message, body)
        elif isinstance(body, Progress) and passed_on:
            self._told.enter(message, body)

    def to_unit(self, link: Link, schedule: Schedule) -> None:
        self._judge.delivered(link.unit, self._roles_of(link), schedule, self.now())

    def from_agent(self, schedule: Schedule) -> None:
        self._agent_listens = "agent" in self._processes
        if not self._judge.issued(schedule, self.now()):
            raise Refusal("a schedule was over a capacity, and was kept from the units")

    def unreadable(self, sender: str, reason: str) -> None:
        self._judge.unreadable(sender, reason, self.now())

    # Real units.

    def _roles_of(self, link: Link) -> set[str]:
        """The stages whose work this unit's schedules drive."""
        return link.roles & self._wiring.real if link.real else link.roles - self._wiring.real

    def _model(self, link: Link, schedule: Schedule) -> None:
        for role in self._roles_of(link):
            self.hardware.apply(role, schedule)

    def _gave_up_on_real_progress(self) -> bool:
        return self.hardware.now > self.hardware.scenario.hil.first_progress_s

    def _take_real_progress(self, message: UnitMessage, report: Progress) -> None:
        columns = [name for name in (*TOTALS, *LEVELS) if getattr(report, name) is not None]
        for name in columns:
            role, twice = (
                STAGE_OF.get(name),
                f"{message.unit} reports {name}, but so does the bench",
            )
            if role and role not in self._wiring.real:
                raise Refusal(f"{twice}; add {role} to --real")
            if role and role not in self.hardware.measured and self._gave_up_on_real_progress():
                raise Refusal(f"{twice} by now; raise hil.first_progress_s")
        self._real_reports.update(columns)
        self.hardware.take_progress(message, report)

    # The bench's own processes and sockets.

    def _start_stand_in(self, role: str) -> None:
        """An emulated unit or, beside a real one, a unit that only reports for the model."""
        real = role in self._wiring.real
        name = f"modelled-{role}" if real else f"emulated-{role}"
        self._tap.stands_for[name] = role
        # A new boot counts from what its forerunners told the agent, so that no work is lost.
        self._before_boot[role] = {key: told.copy() for key, told in self._told.totals.items()}
        self._start_unit(role, self._inner, name, *([] if real else [role]))

    def _own_progress(self, role: str, report: Progress) -> Progress:
        columns: dict[str, Any] = {}
        for name, before in self._before_boot[role].items():
            if (totals := getattr(report, name)) is not None:
                columns[name] = np.maximum(totals - before[self._told.where(report)], 0.0).tolist()
        columns |= {name: None for name in self._real_reports if isinstance(name, str)}
        return replace(report, **columns)

    def _begin(self, fault: Fault) -> None:
        target = fault.target
        self._processes[target].send_signal(_SIGNAL_OF[fault.kind])
        if fault.kind == "freeze":
            self._frozen.add(target)
            return
        del self._processes[target]
        if target == "agent":
            self._agent_listens = False
        else:
            self.hardware.halt(target)
            # A report still on its way would be counted again by the next boot.
            link = self._tap.links[f"emulated-{target}"]
            link.ended = link.address
            pipe = self._pipes.pop(target)
            del self._handlers[pipe]
            pipe.close(0)

    def _end(self, fault: Fault) -> None:
        if fault.kind == "freeze":
            self._frozen.remove(fault.target)
            self._processes[fault.target].send_signal(signal.SIGCONT)
        elif fault.target == "agent":
            self._start_agent()
        else:
            self._start_stand_in(fault.target)

    def _listen(self, gatekeeper: Gatekeeper, settings: Agent, real: bool) -> str:
        opened = open_agent_socket(self._context, gatekeeper, settings)
        router, endpoint = self._stack.enter_context(opened)
        self._handlers[router] = lambda: self._tap.take_from_unit(router, real)
        return endpoint

    def _admit(self, gatekeeper: Gatekeeper) -> None:
        if (key := gatekeeper.answer()) is not None and key not in self._refused:
            self._refused.add(key)
            self._say(f"Refused a key that is not among the units': {key.decode()}")

    def _dial(self, on_readable: Callable[[], None]) -> transport.Socket:
        socket = self._dial_agent()
        self._stack.callback(socket.close, _FLUSH_MS)
        self._handlers[socket] = on_readable
        return socket

    def _dial_agent(self) -> transport.Socket:
        socket = transport.open_socket(self._context, zmq.DEALER, queue=256)
        socket.immediate = 1
        if self._wiring.agent_keys:
            self._wiring.agent_keys.secure(socket)
        transport.connect(socket, self._wiring.agent or str(self._agent.endpoint))
        return socket


def _limit_s(hardware: Hardware, speed: float) -> float:
    """When to give up: well after the verdict on latency is certain, and after every fault."""
    scenario, hil = hardware.scenario, hardware.scenario.hil
    if scenario.simulation.limit_s:
        return scenario.simulation.limit_s
    faults_s = max((fault.end_s + hil.recovery_s * speed for fault in hil.faults), default=0.0)
    if scenario.events or hardware.predicted_s == math.inf:
        return faults_s + hardware.limit_s
    return faults_s + 2 * hil.latency_factor * hardware.predicted_s + 10
