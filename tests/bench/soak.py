"""Whether memory stays flat over a long flight, and what a flight writes to its disk.

    python -m tests.bench.soak [day] [flight] [disk] [stop]

With no name all run, though the last two only as root. Exits 1 if memory grows,
if a flight writes more than its budget, or if a stop on a stalled disk takes a second.
"""

import argparse
import ctypes
import gc
import itertools
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext
from pathlib import Path
from statistics import median
from unittest.mock import patch

import structlog

from eih_agent.settings.load import to_document
from eih_agent.state.journal import ENTRIES_KEPT
from firmware_bridge.protocol import Ack, Backhaul, Channel, Hello, Platform, Progress, UnitMessage
from firmware_bridge.protocol.reports import TOTALS
from tests.agent import BareUnit, save
from tests.bench.daemon import hub_of, load, resident_mib
from tests.daemon.parts import Parts
from tests.faults import ext4, frozen, has_left, with_prelude
from tests.ground.hub import Hub
from tests.support import running, wait_until

MOST_GROWTH_MIB = 1.0
MOST_GROWTH_KIB = 128  # under 3 bytes a simulated second
MOST_GROWTH_BLOCKS = 500  # fewer than the users, restarts or checkpoints that lie between
MOST_WRITTEN_MB_AN_HOUR = 500
NEWCOMER = {"data_bits": 1e7, "cycles_per_bit": 900, "output_ratio": 0.1, "snr_db": 10}
COUNT_FSYNCS = """
import os
tally, fsync = open({!r}, "ab", 0), os.fsync
os.fsync = lambda descriptor: (tally.write(b"."), fsync(descriptor))[1]
"""
chance = random.Random(0)


class Mallinfo(ctypes.Structure):
    _fields_ = (("sizes", ctypes.c_size_t * 10),)


def malloc_kib():
    """What glibc has handed out and not had back, from its heaps and as mappings."""
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = Mallinfo
    sizes = mallinfo().sizes
    return (sizes[7] + sizes[4]) / 1024


def is_flat(what, early, late, most):
    early, late = median(early), median(late)
    print(f"  {what}: {early:,.1f} early, {late:,.1f} late", flush=True)
    return late - early <= most


def reports_at(second, ids, version):
    """One second's messages. The radio restarts each minute, and a stranger drops by."""
    boot, up_s = divmod(second, 60)
    named = [*ids, f"unknown-{second}"]
    totals = {name: [up_s * 5e4] * len(named) for name in TOTALS}
    for body in (
        Ack(*version, "jammed" if up_s == 30 else None),
        Channel(named[up_s // 40 :], [chance.gauss(10, 4) for _ in named[up_s // 40 :]]),
        Progress(named, **totals),
        Backhaul(chance.uniform(9e6, 11e6) * (second % 1000 > 30), saturated=True),
        Platform([chance.uniform(0, 500), 0, 1000], battery_fraction=0.5, endurance_s=1200),
    ):
        yield UnitMessage("radio", boot, up_s, body)
    if up_s == 0:
        for body in Hello(["compute"]), Progress(named, **totals):
            yield UnitMessage(f"visitor-{boot}", 1, 0.0, body)


def day(folder):
    """The daemon but for its sockets, on a virtual clock."""
    print("A simulated day, 16 users", flush=True)
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    second, samples = 0, []
    with patch("time.monotonic", lambda: float(second)):
        hub = Parts(folder / "state", to_document(hub_of(16)))
        hub.live.start_recording()
        controller, recorder = hub.live.mission.controller, hub.live.recorder
        ids = deque(user.id for user in controller.scenario.users)
        controller.step(0.0)
        # Python regrows its table of interned strings once, when enough have come and gone.
        for number in range(100_000):
            sys.intern(f"passing-{number}")
        with closing(recorder):
            for second in range(1, 24 * 3600 + 1):
                for message in reports_at(second, ids, controller.schedule.version):
                    controller.receive(message, second)
                controller.step(second)
                controller.recipients()
                controller.events.clear()
                hub.settle()
                if second % 40 == 0:
                    ids.append(f"newcomer-{second}")
                    assert "error" not in hub.change("remove", [ids.popleft()])
                    assert "error" not in hub.change("add", {"id": ids[-1], **NEWCOMER})
                    assert not hub.status()["planner_error"]
                if second % 3600 == 0:
                    time.sleep(2)  # for the recorder to empty its queue
                    gc.collect()
                    samples.append(
                        (sys.getallocatedblocks(), malloc_kib(), resident_mib(os.getpid()))
                    )
    blocks, kib, mib = zip(*samples, strict=True)
    # The audit log reaches its bound in the sixth hour.
    flat = is_flat("Python's allocations", blocks[6:9], blocks[-3:], MOST_GROWTH_BLOCKS)
    flat &= is_flat("KiB from malloc", kib[6:9], kib[-3:], MOST_GROWTH_KIB)
    # The recorder gets minutes of flight at a time here, so the heap's free room swings by a MiB.
    return is_flat("resident MiB", mib[6:9], mib[-3:], 3 * MOST_GROWTH_MIB) and flat


def flight(folder):
    """The real daemon, with a change from the ground and a unit's restart every 10 s."""
    print("Ten minutes of the daemon, 64 users at 10 Hz", flush=True)
    hub, mib = Hub(folder, more_users=60), []
    hub.edit("tick_s = 0.1 ", "tick_s = 1 ")
    with (
        hub,
        running("watch", "-c", hub.station, stdout=subprocess.DEVNULL) as watcher,
        BareUnit(hub.units_endpoint) as radio,
    ):
        with hub.client() as client:  # so that the audit log is at its bound from the start
            for number in range(ENTRIES_KEPT):
                client.set({"user.lidar.priority": 1 - number % 2})
        radio.send(Ack(*radio.join().version))
        for number in range(60):
            with hub.client() as client, BareUnit(hub.units_endpoint, "modem", number) as modem:
                client.add(f"newcomer-{number}", NEWCOMER | {"data_bits": 1e12})
                client.remove(f"newcomer-{number - 1}" if number else "gas")
                ids = [user["id"] for user in client.status()["users"]]
                modem.join()
                modem.send(Progress([*ids, f"unknown-{number}"], sent_bits=[1.0] * 65))
                modem.socket.send(b"\xc1")
                load(radio, ids, 10, batch=1)
            mib.append(resident_mib(hub.process.pid))
        with hub.client() as client:
            counts = client.status()["counts"]
        assert watcher.poll() is None and counts["record_entries"] > 600 * 640, counts
    return is_flat("resident MiB", mib[12:18], mib[-6:], MOST_GROWTH_MIB)


@contextmanager
def on_its_own_disk(folder, count):
    """A daemon at its defaults, whose state, record and log are alone on an ext4 image."""
    folder.mkdir()
    scenario, endpoint = hub_of(count), f"ipc://{folder}/units"
    save(scenario, folder / "hub.toml", agent={"endpoint": endpoint, "state_dir": "disk/state"})
    env = with_prelude(folder, COUNT_FSYNCS.format(str(folder / "fsyncs")))
    with ExitStack() as stack:
        disk = stack.enter_context(ext4(folder / "disk", folder / "image"))
        log = stack.enter_context((disk / "log").open("w"))
        agent = stack.enter_context(running("run", "-c", folder / "hub.toml", stderr=log, env=env))
        radio = stack.enter_context(BareUnit(endpoint))
        radio.send(Ack(*radio.join().version))
        yield agent, radio, [user.id for user in scenario.users]


def written(folder):
    """So far: the record's bytes, the log's, the device's, and the calls of fsync."""
    disk = folder / "disk"
    device = disk.stat().st_dev
    counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text()
    record = sum(path.stat().st_size for path in disk.glob("state/record/*"))
    log, fsyncs = (path.stat().st_size for path in (disk / "log", folder / "fsyncs"))
    return record, log, 512 * int(counters.split()[6]), fsyncs


def wear(folder, count, rate_hz):
    """What `written` gains in an hour."""
    with on_its_own_disk(folder, count) as (_, radio, ids):
        load(radio, ids, 15, 1, rate_hz)
        before, started = written(folder), time.monotonic()
        load(radio, ids, 180, 1, rate_hz)
        hours = (time.monotonic() - started) / 3600
        return [(new - old) / hours for old, new in zip(before, written(folder), strict=True)]


def disk(folder):
    loads = list(itertools.product((16, 64), (1, 10)))
    with ThreadPoolExecutor(len(loads)) as pool:
        results = list(pool.map(lambda it: wear(folder / "{}-{}".format(*it), *it), loads))
    print("| Users | Reports | Record | Log | To the device | fsyncs |\n|---|---|---|---|---|---|")
    for (count, rate_hz), (*sizes, fsyncs) in zip(loads, results, strict=True):
        amounts = " | ".join(f"{size / 1e6:.3g} MB/h" for size in sizes)
        print(f"| {count} | {rate_hz} Hz | {amounts} | {fsyncs:.0f} an hour |")
    return max(device for _, _, device, _ in results) <= MOST_WRITTEN_MB_AN_HOUR * 1e6


def stop_s(folder, stalled):
    with (
        on_its_own_disk(folder, 64) as (agent, radio, ids),
        frozen(folder / "disk") if stalled else nullcontext(),
    ):
        radio.boot += 1  # something to log
        load(radio, ids, 2, 1)
        started = time.monotonic()
        agent.terminate()
        wait_until(lambda: has_left(agent))
        return time.monotonic() - started


def stop(folder):
    pairs = [[stop_s(folder / f"{n}-{it}", it) for it in (False, True)] for n in range(3)]
    sound_s, stalled_s = map(median, zip(*pairs, strict=True))
    print(f"SIGTERM to exit: {sound_s:.2f} s on a sound disk, {stalled_s:.2f} s on a frozen one")
    return stalled_s < 1


def main():
    parts = {"day": day, "flight": flight, "disk": disk, "stop": stop}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="|".join(parts))
    names = parser.parse_args().names or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"no part is called {min(unknown)}")
    missed = []
    for name in names:
        if name in ("disk", "stop") and os.geteuid():
            print(f"{name} needs root, and was not measured")
            continue
        with tempfile.TemporaryDirectory(dir="/tmp") as folder:
            if not parts[name](Path(folder)):
                missed.append(name)
    return f"missed: {', '.join(missed)}" if missed else 0


if __name__ == "__main__":
    sys.exit(main())
