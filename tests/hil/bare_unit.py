"""A unit written from the protocol's page on a bare DEALER, with one mistake of your choice."""

import math
import os
import random
import re
import sys
import threading
import time

import msgpack
import zmq

KNOWN = re.compile(r"v|type|epoch|sequence|users|eta|paused|lend_.*|.*_(s|hz|bps|cps|bits)")


class BareUnit:
    def __init__(self, socket, flaw):
        self.socket, self.flaw = socket, flaw
        self.boot = 7 if flaw == "same boot" else random.getrandbits(63)
        self.applied, self.taken = (0, 0), 0
        self.lease_end, self.on_fallback = math.inf, False
        self.next_hello = 0

    def send(self, kind, **fields):
        sender = {"unit": "bare", "boot": self.boot, "time_s": time.monotonic()}
        if self.socket.poll(50, zmq.POLLOUT):
            self.socket.send(msgpack.packb({"v": 1, "type": kind, **sender, **fields}))

    def hello(self):
        epoch, sequence = (0, 0) if self.flaw == "hello without version" else self.applied
        roles = [] if self.flaw == "no roles" else ["radio"]
        self.send("hello", roles=roles, epoch=epoch, sequence=sequence, fallback=self.on_fallback)
        self.next_hello = math.inf if self.flaw == "no heartbeat" else time.monotonic() + 1

    def read(self, frame):
        try:
            message = msgpack.unpackb(frame)
            if message["type"] != "schedule" or (message["v"] != 1 and self.flaw != "any v"):
                return None
        except (ValueError, TypeError):
            if self.flaw == "dies of garbage":
                sys.exit("cannot parse \x1b[31m<that>")
            return None
        known = all(map(KNOWN.fullmatch, message))
        return message if known or self.flaw != "no unknown fields" else None

    def take(self, schedule):
        version = schedule["epoch"], schedule["sequence"]
        older = version < self.applied
        if self.flaw == "sequence only":
            older = version[1] < self.applied[1]
        if older and self.flaw != "takes older":
            return self.hello()
        repeat = version == self.applied
        if repeat and self.flaw == "no second ack":
            return None
        if self.flaw == "cannot apply":
            return self.send("ack", epoch=version[0], sequence=version[1], error="no\0 <such> \x1b")
        if not repeat or self.flaw == "repeats renew":
            scale = {"no lease": math.inf, "lease too short": 0.2}.get(self.flaw, 1)
            self.lease_end = time.monotonic() + schedule["lease_s"] * scale
            self.on_fallback &= self.flaw == "stays on fallback"
        self.applied, self.taken = version, self.taken + 1
        if self.flaw == "slow" and self.taken == 3:
            time.sleep(1.1)
        if self.flaw == "bad report":
            self.send("backhaul", rate_bps=-1, saturated=True)
        return self.send("ack", epoch=version[0], sequence=version[1])


def serve(endpoint, flaw, stop):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger, socket.immediate = 0, 1
        if flaw == "no reconnect":
            socket.reconnect_ivl = -1
        with socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED) as handshakes:
            socket.connect(endpoint)
            unit = BareUnit(socket, flaw)
            while not stop.is_set():
                if handshakes.poll(0) and handshakes.recv_multipart():
                    unit.hello()
                if socket.poll(20) and (schedule := unit.read(socket.recv())):
                    unit.take(schedule)
                if time.monotonic() >= unit.lease_end:
                    unit.lease_end, unit.on_fallback = math.inf, True
                    unit.hello()
                if time.monotonic() >= unit.next_hello:
                    unit.hello()


if __name__ == "__main__":
    serve(os.environ["EIH_ENDPOINT"], sys.argv[1], threading.Event())
