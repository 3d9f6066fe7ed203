"""One emulated unit's process: a real `Unit`, whose hardware is the model in its parent.

Schedules that it applies go up a private socket, and reports to send come down it.
"""

import os
import sys

import zmq

from firmware_bridge import transport
from firmware_bridge.process import configure_logging
from firmware_bridge.unit import Unit


def serve(model: str, endpoint: str, speed: float, name: str, roles: list[str]) -> None:
    parent = os.getppid()
    context: transport.Context = zmq.Context()
    with context, context.socket(zmq.PAIR) as hardware:
        hardware.linger = 0
        hardware.connect(model)
        with Unit(name, roles, hardware.send_pyobj, endpoint=endpoint, speed=speed) as unit:
            unit.watch(hardware)
            while os.getppid() == parent:
                unit.poll(1.0)
                while hardware.poll(0):
                    unit.report(hardware.recv_pyobj())


if __name__ == "__main__":
    configure_logging()
    model, endpoint, speed, name, *roles = sys.argv[1:]
    serve(model, endpoint, float(speed), name, roles)
