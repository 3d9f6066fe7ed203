"""A mission in virtual time: the flight controller wired straight to the hardware model."""

from collections.abc import Callable

from eih_agent.control.controller import Controller
from eih_agent.settings.model import Scenario
from eih_agent.simulation.hardware import Hardware
from eih_agent.simulation.world import join_times_s, known_at
from firmware_bridge.protocol import UnitMessage
from firmware_bridge.protocol.reports import ROLES


def simulate(
    scenario: Scenario,
    controller: Controller | None = None,
    watch: Callable[[Hardware, Controller], object] = lambda hardware, controller: None,
) -> Hardware:
    """Fly to the end or to the limit, and call `watch` after each round of reports."""
    hardware = Hardware(scenario)
    controller = controller or Controller(known_at(scenario, 0.0))
    joins_s = join_times_s(scenario)
    reported = True
    while True:
        now = hardware.now
        if joins_s and joins_s[-1] <= now:
            controller.configure(known_at(scenario, joins_s.pop()), now)
        if schedule := controller.step(now):
            for role in ROLES:
                hardware.apply(role, schedule)
        if reported:
            watch(hardware, controller)
            if hardware.finished or now >= hardware.limit_s:
                return hardware
        hardware.advance(min(hardware.next_report_s, controller.due_s, *joins_s[-1:]))
        # A tick that falls due within rounding of the reports should see them.
        if reported := hardware.now >= hardware.next_report_s - 1e-9:
            hardware.advance(hardware.next_report_s)
            for role, report in hardware.reports():
                controller.receive(UnitMessage(role, 1, hardware.now, report), hardware.now)
