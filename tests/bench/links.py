"""The shipped agent, relay, senders and collector on links that they were not told about.

    python -m tests.bench.links [air] [separate] [satellite] [alarm] [urgent]

Each case also runs with no controller: senders that are not paced, or plain TCP.
"""

import csv
import math
import socket
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import accumulate, count
from pathlib import Path
from subprocess import DEVNULL

from eih_agent import Client
from tests.conftest import SHARED
from tests.firmware_bridge.relay.ends import noise, write
from tests.ground.hub import free_port
from tests.medium import Medium
from tests.support import eih, running, wait_until

AIR = {"near": (12e6, 30e6), "middle": (4e6, 10e6), "far": (1.5e6, 3.75e6)}  # bit/s, bytes
DIP = [8e6] * 15 + [256e3] * 30 + [8e6] * 15
SETTINGS = """
[hub]
bandwidth_hz = "20 MHz"
backhaul_bps = {backhaul_bps}
compute_cps = 1e9
[agent]
endpoint = "ipc://{folder}/units"
state_dir = "state"
{ground}
[relay]
store = "store"
listen = "tcp://127.0.0.1:{hub}"
collector = "tcp://127.0.0.1:{collector}"
pace_uploads = {pace}
"""
USER = '[[user]]\nid = "{}"\npriority = {}\ncycles_per_bit = 10\noutput_ratio = 1\neta = 0\n'


class Site:
    """`satellite` and `air` turn a port into the port of a medium that leads to it."""

    def __init__(self, stack, folder, users, backhaul_bps, pace, satellite, air):
        self.folder = folder
        hub, collector = free_port(), free_port()
        eih("init", folder, "--port", free_port())
        old = (folder / "hub.toml").read_text()
        text = SETTINGS.format(
            backhaul_bps=backhaul_bps,
            folder=folder,
            ground=old[old.index("\n[ground]") + 1 :].partition("\n[")[0],
            hub=hub,
            collector=satellite(collector),
            pace=str(pace).lower(),
        )
        (folder / "hub.toml").write_text(text + "".join(map(USER.format, users, users.values())))
        lines = ["run -c hub.toml", "relay -c hub.toml", f"collect out --listen {_at(collector)}"]
        for user in users:
            (folder / user).mkdir()
            watch = "--watch --settle 0 --urgent-names urgent*"
            lines.append(f"send {user} --user {user} --hub {_at(air(user, hub))} {watch}")
        for number, line in enumerate(lines):
            log = stack.enter_context((folder / f"{number}.log").open("w"))
            stack.enter_context(running(*line.split(), cwd=folder, stdout=DEVNULL, stderr=log))
        logs = [folder / f"{number}.log" for number in range(1, len(lines))]
        wait_until(lambda: all("progress" in log.read_text() for log in logs), 60)
        self.client = stack.enter_context(Client.from_file(folder / "ground.toml"))
        wait_until(lambda: self.client.status()["units"])

    def put(self, files):
        """Returns when they appeared on their sensors."""
        write(
            self.folder / "ready",
            {n: noise(1 << 20, s) * (s >> 20) + noise(s % (1 << 20)) for n, s in files.items()},
        )
        for name in files:
            (self.folder / "ready" / name).rename(self.folder / name)
        return time.monotonic()

    def has(self, name):
        return (self.folder / "out" / name).exists()

    def seconds_for(self, name, size):
        began_s = self.put({name: size})
        wait_until(lambda: self.has(name), 200)
        return time.monotonic() - began_s


def _at(port):
    return f"tcp://127.0.0.1:{port}"


@contextmanager
def site(users, backhaul_bps, pace=False, link=None, delay_s=0.0, air=None, shared=True):
    with tempfile.TemporaryDirectory(prefix="eih-") as folder, ExitStack() as stack:
        one = air and shared and Medium(stack)

        def to_hub(user, port):
            return (one or Medium(stack)).entrance(port, lambda: air[user]) if air else port

        def to_centre(port):
            return Medium(stack, delay_s).entrance(port, link) if link else port

        yield Site(stack, Path(folder), users, backhaul_bps, pace, to_centre, to_hub)


def on_the_air(pace, shared=True, scale=1.0):
    """Each sensor's finish, and the worst forecast over the truth from 35 s on."""
    rates = {user: rate_bps for user, (rate_bps, _) in AIR.items()}
    users = {user: int(user == "near") for user in AIR}
    with site(users, 1e9, pace, air=rates, shared=shared) as here:
        began_s = here.put({f"{user}/f": int(size * scale) for user, (_, size) in AIR.items()})
        finished_s, forecasts = {}, []
        while len(finished_s) < len(AIR):
            now_s = time.monotonic() - began_s
            assert now_s < 200, "the uploads are stuck"
            if now_s >= 35 * scale and len(forecasts) < now_s - 35 * scale:
                forecasts.append(now_s + (here.client.status()["latency_s"] or 0.0))
            finished_s = {user: now_s for user in AIR if here.has(f"{user}/f")} | finished_s
            time.sleep(0.05)
    ratios = [forecast / max(finished_s.values()) for forecast in forecasts]
    return finished_s, max(ratios, key=lambda ratio: abs(ratio - 1), default=math.nan)


def air():
    runs = both(on_the_air, [True], [False])
    for name, (finished_s, forecast) in zip(("paced", "not paced"), runs, strict=True):
        first, last = finished_s["near"] / 20, max(finished_s.values()) / 60
        print(f"shared air, {name}: priority {first:.2f}, last {last:.2f}, forecast {forecast:.2f}")
    finished_s, forecast = runs[0]
    return (
        finished_s["near"] <= 25 and max(finished_s.values()) <= 67.2 and abs(forecast - 1) <= 0.2
    )


def separate():
    paced, free = (max(run[0].values()) for run in both(on_the_air, [True, False], [False, False]))
    print(f"separate links: {paced:.1f} s paced, {free:.1f} s not")
    with site({"a": 0}, 1e8, air={"a": 2e6}) as here:
        began_s = here.put({"a/f": 10_000_000})
        time.sleep(10)
        status = here.client.status()
        ratio = status["latency_s"] / (began_s + 40 - time.monotonic())
    print(f"one sensor at 2 Mbit/s: forecast {ratio:.2f} after 10 s, {status['bottleneck']}")
    return paced <= 1.05 * free and abs(ratio - 1) <= 0.2 and status["bottleneck"] == "access"


class Trace:
    """Rates by the second from when it is started, and their mean before and after."""

    def __init__(self, rates):
        self.rates, self.began_s = rates, math.inf
        self.size = int(sum(rates) / 8)

    def __call__(self):
        second = time.monotonic() - self.began_s
        return self.rates[int(second)] if 0 <= second < len(self.rates) else self.size * 8 / 60


def relayed_s(rates, delay_s):
    trace = Trace(rates)
    with site({"a": 0}, 15e6, link=trace, delay_s=delay_s) as here:
        trace.began_s = here.put({"a/f": trace.size})
        wait_until(lambda: here.has("a/f"), 200)
        return time.monotonic() - trace.began_s


def plain_tcp_s(rates):
    trace = Trace(rates)
    with ExitStack() as stack:
        sink = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        port = Medium(stack).entrance(sink.getsockname()[1], trace)
        near = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
        far, trace.began_s = stack.enter_context(sink.accept()[0]), time.monotonic()
        threading.Thread(target=near.sendall, args=[bytes(trace.size)], daemon=True).start()
        next(
            got for got in accumulate(len(far.recv(1 << 16)) for _ in count()) if got >= trace.size
        )
        return time.monotonic() - trace.began_s


def satellite():
    with (SHARED / "data/starlink_motorway.csv").open(encoding="utf-8-sig") as file:
        upload = [1e6 * float(row["upload"]) for row in csv.DictReader(file) if row["upload"]]
    met = True
    for name, rates, delay_s, most in (
        ("Starlink from value 300", upload[300:360], 0.025, 1.06),
        ("Starlink from value 1,500", upload[1500:1560], 0.025, 1.06),
        ("the dip, at 600 ms", DIP, 0.3, 1.12),
    ):
        ours, plain = both(
            lambda f, *a: f(*a) / 60, [relayed_s, rates, delay_s], [plain_tcp_s, rates]
        )
        print(f"{name}: relay {ours:.3f} of the bound, plain TCP {plain:.3f}", flush=True)
        met &= ours <= most
    return met


def alarm():
    trace = Trace([8e6] * 10 + [256e3] * 55 + [22e3] * 30)
    with site({"bulk": 0, "alarm": 1}, 8e6, link=trace, delay_s=0.3) as here:
        trace.began_s = here.put({"bulk/f": 40_000_000})
        seconds, rates, down = [], [], False
        for second in range(95):
            time.sleep(max(0.0, trace.began_s + second + 0.2 - time.monotonic()))
            if second in (6, 10, 58):
                seconds.append(here.seconds_for(f"alarm/{second}", 1000))
            link = here.client.status()["satellite"]
            rates.append(link["rate_bps"])
            down |= link["down"]
    print("an alarm at 8 Mbit/s, just after the drop, and later:", *(f"{s:.1f} s" for s in seconds))
    print(f"at 256 kbit/s the estimate is at most {max(rates[25:65]) / 1e3:.0f}; ever down: {down}")
    return max(seconds[::2]) <= 3 and seconds[1] <= 10 and not down


def urgent():
    with site({"a": 0}, 8e6, link=lambda: 8e6, delay_s=0.3) as here:
        here.put({"a/bulk": 200_000_000})
        seconds = []
        for number in range(4):
            time.sleep(2 * number)
            seconds.append(here.seconds_for(f"a/urgent{number}", 1000))
    print(f"an urgent 1 kB behind its own sensor's 200 MB: at most {max(seconds):.1f} s")
    return max(seconds) <= 3


def both(function, *calls):
    with ThreadPoolExecutor() as pool:
        return list(pool.map(lambda arguments: function(*arguments), calls))


if __name__ == "__main__":
    cases = sys.argv[1:] or ["air", "separate", "satellite", "alarm", "urgent"]
    sys.exit(0 if all([globals()[case]() for case in cases]) else "a figure was missed")  # noqa: C419
