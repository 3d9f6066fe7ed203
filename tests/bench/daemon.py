"""The daemon's delay, memory and CPU, each beside its floor in the same run.

    python -m tests.bench.daemon

The daemon runs with its defaults, and saves its state and flight record as in flight.
"""

import os
import random
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from eih_agent.settings.load import parse_scenario
from firmware_bridge.protocol import Ack, Backhaul, Channel, Progress, decode_from_agent, encode
from tests.agent import BareUnit, daemon

ECHO = """
import sys, zmq
socket = zmq.Context().socket(zmq.ROUTER)
socket.bind(sys.argv[1])
reply = bytes(int(sys.argv[2]))
while True:
    socket.send_multipart([socket.recv_multipart()[0], reply])
"""
BARE_IMPORTS = "import numpy, zmq, msgpack, structlog; print(flush=True); input()"
chance = random.Random(0)


def hub_of(count):
    users = [
        {
            "id": f"sensor-{number}",
            "data_bits": chance.uniform(1e10, 1e11),
            "cycles_per_bit": chance.uniform(100, 5000),
            "output_ratio": chance.uniform(0.01, 0.1),
            "snr_db": 10,
        }
        for number in range(count)
    ]
    hub = {"bandwidth_hz": 2e7, "backhaul_bps": 1e7, "compute_cps": 1e10, "storage_bits": 1e12}
    return parse_scenario({"hub": hub, "user": users})


def resident_mib(pid):
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20


def cpu_s(pid):
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


@contextmanager
def python(code, *args):
    command = [sys.executable, "-c", code, *map(str, args)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(command, env=one_thread, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def round_trips_us(count, rounds):
    """From a report that forces a plan to its schedule, and a bare echo of the same sizes.

    Both get the same pause before each round, which is the least that the agent's pacing allows.
    """
    scenario = hub_of(count)
    with (
        daemon(scenario, keeps_state=True) as agent,
        BareUnit(agent.endpoint) as unit,
        tempfile.TemporaryDirectory(dir="/tmp") as folder,
    ):
        schedule = unit.join()
        with (
            python(ECHO, f"ipc://{folder}/echo", len(encode(schedule))),
            BareUnit(f"ipc://{folder}/echo") as mirror,
        ):
            ours, bare = [], []
            for number in range(rounds + 10):
                unit.send(Ack(*schedule.version))
                frame = unit.frame(Progress(["sensor-0"], waiting_bits=[1e11 * 1.06**number]), 0.1)
                bare.append(timed(mirror.socket, frame)[0])
                elapsed_us, reply = timed(unit.socket, frame)
                ours.append(elapsed_us)
                schedule = decode_from_agent(reply)
    return ours[10:], bare[10:]


def timed(socket, frame):
    time.sleep(0.06)
    if socket.poll(0):
        sys.exit("a tick came between two rounds; is the machine busy?")
    started = time.perf_counter()
    socket.send(frame)
    reply = socket.recv()
    return (time.perf_counter() - started) * 1e6, reply


def load(unit, ids, seconds, batch, rate_hz=10):
    """Drifting channels at `rate_hz`, `batch` users a message, with progress once a second."""
    snr_db = [chance.gauss(10, 4) for _ in ids]
    starts = range(0, len(ids), batch)
    gap_s, started = 1 / rate_hz / len(starts), time.monotonic()
    for number in range(round(seconds / gap_s)):
        while unit.socket.poll(0):
            unit.send(Ack(*unit.receive().version))
        time.sleep(max(0, started + number * gap_s - time.monotonic()))
        part = slice(start := starts[number % len(starts)], start + batch)
        snr_db[part] = [10 + 0.97 * (db - 10) + chance.gauss(0, 1) for db in snr_db[part]]
        unit.socket.send(unit.frame(Channel(ids[part], snr_db[part]), gap_s))
        if number % (rate_hz * len(starts)) == 0:
            totals = [unit.time_s * 1e5] * len(ids)
            unit.send(Progress(ids, received_bits=totals, airtime_hz_s=totals))
            unit.send(Progress(ids, computed_bits=totals, cycles=totals, output_bits=totals))
            unit.send(Progress(ids, sent_bits=totals))
            unit.send(Backhaul(chance.uniform(9e6, 11e6), saturated=True))


def under_load(count, batch, seconds, rate_hz=10):
    """The daemon's memory in MiB, and its share of a core."""
    scenario = hub_of(count)
    ids = [user.id for user in scenario.users]
    with daemon(scenario, keeps_state=True) as agent, BareUnit(agent.endpoint) as unit:
        unit.send(Ack(*unit.join().version))
        load(unit, ids, 2, batch, rate_hz)
        pid = agent.process.pid
        before_s, started = cpu_s(pid), time.monotonic()
        load(unit, ids, seconds, batch, rate_hz)
        return resident_mib(pid), (cpu_s(pid) - before_s) / (time.monotonic() - started)


def stop_s():
    with daemon(hub_of(64), keeps_state=True) as agent, BareUnit(agent.endpoint) as unit:
        unit.join()
        started = time.monotonic()
        agent.process.terminate()
        agent.process.wait()
        return time.monotonic() - started


def main():
    with python(BARE_IMPORTS) as bare:
        bare.stdout.readline()
        floor_mib = resident_mib(bare.pid)
    ours, echo = (np.percentile(times, [50, 99]) for times in round_trips_us(64, 300))
    met = ours[0] <= 8 * echo[0]
    print("| 64 users | Report to schedule | Bare echo | Ratio |\n|---|---|---|---|")
    for name, us, floor_us in zip(("median", "p99"), ours, echo, strict=True):
        print(f"| {name} | {us:.0f} µs | {floor_us:.0f} µs | {us / floor_us:.1f} |")

    print(f"\nBare imports hold {floor_mib:.1f} MiB.\n")
    print("| Users | Reports | Memory ÷ bare imports | Share of a core |\n|---|---|---|---|")
    for count, batch, rate_hz in (
        (64, 64, 10),
        (64, 1, 10),
        *((n, n, 1) for n in (100, 1000, 10_000)),
    ):
        mib, share = under_load(count, batch, 15 if count == 64 else 6, rate_hz)
        how = f"{rate_hz} Hz, " + ("in one message" if batch > 1 else "a message each")
        print(f"| {count:,} | {how} | {mib / floor_mib:.2f} | {share:.2%} |", flush=True)
        met &= count != 64 or (mib <= 1.3 * floor_mib and share <= 0.05)
    print(f"\nSIGTERM to exit: {(stopped_s := stop_s()):.2f} s")
    return 0 if met and stopped_s < 1 else "a figure was missed"


if __name__ == "__main__":
    sys.exit(main())
