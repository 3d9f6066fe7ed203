"""One emulated unit's process: a real `Unit`, whose hardware is the model in its parent.

Schedules that it applies go up a pipe, and reports to send come down it. It ends with the pipe.
"""

import sys
from contextlib import suppress
from multiprocessing.connection import Connection

from firmware_bridge.process import configure_logging
from firmware_bridge.unit import Unit


def serve(hardware: Connection) -> None:
    role, options = hardware.recv()
    with Unit(role, [role], hardware.send, **options) as unit:
        unit.watch(hardware.fileno())
        while True:
            unit.poll(1.0)
            while hardware.poll():
                unit.report(hardware.recv())


if __name__ == "__main__":
    configure_logging()
    with suppress(EOFError, ConnectionError):
        serve(Connection(int(sys.argv[1])))
