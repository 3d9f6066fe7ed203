"""The agent's end of the line: a bare ROUTER that a test speaks through."""

from dataclasses import replace

import zmq

from firmware_bridge.protocol import decode_from_unit, encode
from tests.firmware_bridge.messages import SCHEDULE
from tests.support import wait_until


class Router:
    def __init__(self, context, endpoint):
        self.socket = context.socket(zmq.ROUTER)
        self.socket.linger = 0
        self.socket.bind(endpoint)
        self.peer = None

    def send(self, **changes):
        self.send_frame(encode(replace(SCHEDULE, **changes)))

    def send_frame(self, frame):
        self.socket.send_multipart([self.peer, frame])

    def next(self, kind, unit=None):
        """The next message with a body of `kind`, while polling `unit`."""

        def arrived():
            if unit:
                unit.poll()
            while self.socket.poll(0):
                self.peer, frame = self.socket.recv_multipart()
                if isinstance((message := decode_from_unit(frame)).body, kind):
                    return message
            return None

        return wait_until(arrived)
