"""What systemd is told: ready, alive, a status line, stopping. Without systemd, nothing."""

import math
import os
import socket
import time
from contextlib import suppress

from eih_agent.control.controller import Controller

_STATUS_INTERVAL_S = 2.0
_FEEDS_PER_WATCHDOG = 4


class Notifier:
    """The control loop itself calls `beat` by `due_at`, so a stuck loop starves the watchdog."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._interval_s = _STATUS_INTERVAL_S
        if (watchdog_us := os.environ.get("WATCHDOG_USEC", "")).isdecimal() and int(watchdog_us):
            self._interval_s = min(self._interval_s, int(watchdog_us) / 1e6 / _FEEDS_PER_WATCHDOG)
        self._ready = False
        self.due_at = 0.0 if address else math.inf

    def beat(self, controller: Controller) -> None:
        self.due_at = time.monotonic() + self._interval_s
        message = f"WATCHDOG=1\nSTATUS={_status_line(controller)}"
        if self._ready or controller.schedule is None:
            self._send(message)
        else:
            self._ready = self._send(f"READY=1\n{message}")

    def stopping(self) -> None:
        if self._address:
            self._send("STOPPING=1")

    def _send(self, message: str) -> bool:
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line:
            line.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)
            return True
        return False


def _status_line(controller: Controller) -> str:
    """It holds no outside text, since a line break would start another assignment."""
    latency_s, bottleneck = controller.scheduler.latency_s, controller.scheduler.bottleneck
    if controller.planner_error:
        outlook = "the planner is failing"
    elif not latency_s:
        outlook = "nothing to send"
    else:
        left = f"{latency_s:.0f} s to go" if latency_s < math.inf else "no end in sight"
        outlook = f"{left}, limited by {bottleneck}"
    units = controller.units.by_name.values()
    healthy = sum(unit.health == "ok" for unit in units)
    return (
        f"users: {len(controller.scenario.users)}; units well: {healthy} of {len(units)}; {outlook}"
    )
