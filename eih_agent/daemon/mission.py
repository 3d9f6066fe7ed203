"""The controller with its clock and its deadline, all of which a checkpoint carries on."""

import os
import time
import zlib
from functools import cache
from pathlib import Path
from typing import Any

import msgpack

from eih_agent.control.alerts import alerts
from eih_agent.control.controller import Controller
from eih_agent.control.status import hub_status, user_columns
from eih_agent.errors import Refusal
from eih_agent.ground import wire
from eih_agent.settings.edits import document_of
from eih_agent.settings.model import Scenario
from firmware_bridge.protocol import decode_from_agent, encode


@cache
def machine_boot() -> str:
    """Names the span over which readings of time.monotonic() can be compared."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return os.urandom(16).hex()


class Mission:
    """`speed` runs the clock faster than real time, for a test bench."""

    def __init__(self, scenario: Scenario, speed: float, saved: dict[str, Any] | None) -> None:
        """Raises any error at all if `saved` is not a checkpoint that can be flown."""
        now = float(saved["time_s"]) if saved else 0.0
        self.speed = speed
        self.controller = Controller(scenario, now, saved["controller"] if saved else None)
        self._settings = _checksum(scenario)
        self._deadline_from_s = now
        if saved:
            if saved["settings"] != self._settings:
                self.controller.configure(scenario, now)
            if saved["deadline_s"] == scenario.control.deadline_s:
                self._deadline_from_s = saved["deadline_from_s"] - _downtime_s(saved) * speed
            # Better to start cold now than to fail on it in flight, at every restart.
            twin = self._twin(now)
            twin.begin_epoch(twin.epoch + 1, now)
            _planned(twin, now)
            wire.unpack(wire.pack(hub_status(twin, now)))
            user_columns(twin, now, range(len(scenario.users)))
            alerts(twin, now, None)
            if twin.schedule:
                decode_from_agent(encode(twin.schedule))
        self._zero_at = time.monotonic() - now / speed

    def now(self) -> float:
        return (time.monotonic() - self._zero_at) * self.speed

    def deadline_left_s(self, now: float) -> float | None:
        deadline_s = self.controller.scenario.control.deadline_s
        return None if deadline_s is None else self._deadline_from_s + deadline_s - now

    def configure(self, scenario: Scenario) -> None:
        """Take new settings, and plan with them at once."""
        now = self.now()
        if scenario.control.deadline_s != self.controller.scenario.control.deadline_s:
            self._deadline_from_s = now
        self._settings = _checksum(scenario)
        self.controller.configure(scenario, now)
        self.controller.step(now)

    def predict(self, scenario: Scenario) -> tuple[float, str]:
        """The latency and bottleneck that `configure` would give. Nothing changes."""
        now = self.now()
        return _planned(Controller(scenario, now, self.controller.save() | {"scheduler": {}}), now)

    def checkpoint(self) -> dict[str, Any]:
        return {
            "time_s": self.now(),
            "machine_boot": machine_boot(),
            "machine_time_s": time.monotonic(),
            "settings": self._settings,
            "deadline_s": self.controller.scenario.control.deadline_s,
            "deadline_from_s": self._deadline_from_s,
            "controller": self.controller.save(),
        }

    def _twin(self, now: float) -> Controller:
        return Controller(self.controller.scenario, now, self.controller.save())


def _planned(twin: Controller, now: float) -> tuple[float, str]:
    failed_before = twin.planner_error
    twin.plan_now(now)
    if twin.planner_error and not failed_before:
        raise Refusal(f"the planner fails on it: {twin.planner_error}")
    return twin.scheduler.latency_s, twin.scheduler.bottleneck


def _checksum(scenario: Scenario) -> int:
    return zlib.crc32(msgpack.packb(document_of(scenario)))


def _downtime_s(saved: dict[str, Any]) -> float:
    """Since the checkpoint. Across a reboot no clock can be trusted to say."""
    same_boot = saved["machine_boot"] == machine_boot()
    return max(0.0, time.monotonic() - float(saved["machine_time_s"])) if same_boot else 0.0
