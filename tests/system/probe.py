"""Runs on the board: signals the agent, and prints the seconds until a new one's schedule."""

import os
import signal
import sys
import time

from firmware_bridge.process import configure_logging
from firmware_bridge.unit import Unit


def await_epoch_after(epoch):
    deadline = time.monotonic() + 90
    while not unit.schedule or unit.schedule.epoch <= epoch:
        assert time.monotonic() < deadline, "no schedule came"
        unit.poll(0.1)


if __name__ == "__main__":
    configure_logging()
    with Unit("probe", ["compute"]) as unit:
        await_epoch_after(0)
        started = time.monotonic()
        os.kill(int(sys.argv[2]), signal.Signals[sys.argv[1]])
        await_epoch_after(unit.schedule.epoch)
        print(time.monotonic() - started)
