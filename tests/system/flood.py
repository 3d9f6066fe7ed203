"""Floods a test's own agent with reports, one in ten of them malformed.

    python -m tests.system.flood ENDPOINT SECONDS MESSAGES_A_SECOND USER...

It prints how many of each it sent, once the agent has read them all.
"""

import json
import math
import random
import sys
import time

from firmware_bridge.protocol import Backhaul, Channel, Hello, Progress, Schedule
from tests.agent import BareUnit


def main(endpoint, seconds, rate, ids):
    chance, good, bad = random.Random(1), 0, 0
    with BareUnit(endpoint, "flood") as unit:
        junk = [b"", b"\xc1", b"\x91" * 5000, unit.frame(Progress(ids[:1], sent_bits=[-1]))]
        junk.append(unit.frame(Channel(ids, [1.0] * len(ids)))[:-9])
        # Flat out, each report names every user, so that the agent is surely the slower end.
        users_each, least = (len(ids), 2000) if rate == math.inf else (1, seconds * rate)
        started = time.monotonic()
        while (elapsed_s := time.monotonic() - started) < seconds or good + bad < least:
            if good + bad > elapsed_s * rate:
                time.sleep(0.002)
            for _ in range(8):
                users = [*chance.sample(ids, users_each), f"unknown-{good}"]
                report = Channel(users, [chance.gauss(10, 4)] * len(users))
                unit.socket.send(unit.frame(report, 1e-4))
                good += 1
            # Each of these is an event for the log: a unit has restarted, a link has flapped.
            unit.boot += 1
            unit.send(Backhaul(1e6 * (unit.boot % 2), saturated=True))
            unit.socket.send(chance.choice(junk))
            good, bad = good + 1, bad + 1
        while unit.socket.poll(0):
            unit.receive()
        unit.send(Hello(["compute"]))
        while not isinstance(unit.receive(), Schedule):
            pass
        print(json.dumps({"good": good, "bad": bad, "seconds": time.monotonic() - started}))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), float(sys.argv[3]), sys.argv[4:])
