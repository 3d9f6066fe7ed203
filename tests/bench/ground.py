"""What the ground link and the saved state cost: python -m tests.bench.ground

Traffic is the kernel's own count for the watcher's connection, both ways: TCP's payload, plus 52
bytes of IP and TCP header for each segment, bare acknowledgements included.
"""

import argparse
import json
import random
import re
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from threading import Event, Thread

from eih_agent.daemon.live_settings import CHECKPOINT_INTERVAL_S
from firmware_bridge.protocol import Backhaul, Channel, Platform, Progress
from firmware_bridge.unit import Unit
from tests.ground.hub import Hub
from tests.ground.link import BadLink
from tests.support import running, wait_until

HEADER_BYTES = 52


@contextmanager
def reports(hub, ids):
    """Three units whose reports keep every figure on the screen moving."""
    stopping, noise = Event(), random.Random(1)

    def serve():
        roles = ("radio", "compute", "backhaul")
        units = [Unit(role, [role], endpoint=hub.units_endpoint) for role in roles]
        radio, compute, backhaul = units
        while not stopping.wait(0.2):
            now = radio.now()
            bits = [now * (4e3 + 300 * (n % 50)) for n in range(len(ids))]
            radio.report(Channel(ids, [noise.gauss(5 + n % 20, 4) for n in range(len(ids))]))
            radio.report(Progress(ids, received_bits=bits))
            radio.report(Platform([now, -now, 1000], battery_fraction=1 / (1 + now / 3e3)))
            compute.report(Progress(ids, computed_bits=[b / 2 for b in bits]))
            backhaul.report(Progress(ids, sent_raw_bits=bits, sent_bits=bits))
            backhaul.report(Backhaul(noise.gauss(5e5, 5e4), True))
            for unit in units:
                unit.poll()
        for unit in units:
            unit.close()

    thread = Thread(target=serve)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()


def wire_bytes(endpoint):
    port = endpoint.rpartition(":")[2]
    command = ["ss", "-tinH", "state", "established", f"dport = :{port}"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    payload = re.findall(r"\bbytes_(?:sent|received):(\d+)", text)
    segments = re.findall(r"\bsegs_(?:in|out):(\d+)", text)
    assert len(payload) == len(segments) == 2, "expected exactly one connection"
    return sum(map(int, payload)) + HEADER_BYTES * sum(map(int, segments))


def watching(hub, seconds):
    """`eih watch` at 80 by 24, through 600 ms round trips."""
    pages = hub.folder / "pages"
    with BadLink(hub.port, delay_s=0.3) as link, pages.open("w") as output:
        station = hub.folder / "far.toml"
        station.write_text(hub.station.read_text().replace(hub.endpoint, link.endpoint))
        with running("watch", "-c", station, stdout=output, env={"COLUMNS": "80", "LINES": "24"}):

            def count():
                return pages.read_text().count("LIVE")

            wait_until(count, 60)
            before, shown, started = wire_bytes(link.endpoint), count(), time.monotonic()
            time.sleep(seconds)
            spent, elapsed_s = wire_bytes(link.endpoint) - before, time.monotonic() - started
            return {
                "watch_bps": round(8 * spent / elapsed_s),
                "refresh_s": round(elapsed_s / (count() - shown), 2),
                "rows": len(re.findall(r" active ", pages.read_text().split("LIVE")[-1])),
            }


def held_s(hub, client, compute_cps):
    """The longest that a change makes another station wait for an answer."""
    with hub.client() as other, ThreadPoolExecutor() as pool:
        other.keys()
        change, waits_s = pool.submit(client.set, {"hub.compute_cps": compute_cps}), []
        while not (waits_s and change.done()):
            began_s = time.monotonic()
            other.keys()
            waits_s.append(time.monotonic() - began_s)
        change.result()
    return round(max(waits_s), 3)


def measure(user_count, seconds):
    with tempfile.TemporaryDirectory() as folder, Hub(Path(folder), user_count - 4) as hub:
        hub.edit("tick_s = 0.1 ", "tick_s = 1 ")
        hub.reload()
        with hub.client(timeout_s=120) as client:
            ids = [user["id"] for user in client.get()["user"]]
            with reports(hub, ids):
                result = {"users": user_count} | watching(hub, seconds)
            result["loop_held_s"] = median(held_s(hub, client, 6e9 + n) for n in range(5))
        hub.stop()
        size = (hub.state / "checkpoint").stat().st_size
        per_hour = 3600 / CHECKPOINT_INTERVAL_S
        return result | {"checkpoint_bytes": size, "bytes_per_hour": round(size * per_hour)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--users", type=int, nargs="+", default=[16])
    args = parser.parse_args()
    results = [measure(count, args.seconds) for count in args.users]
    print(*map(json.dumps, results), sep="\n")
    if any(result["users"] == 16 and result["watch_bps"] >= 4000 for result in results):
        raise SystemExit("watching 16 users must cost under 4 kbit/s")
    if any(result["loop_held_s"] >= 0.2 for result in results):
        raise SystemExit("a change must hold the loop for under 0.2 s")
