"""The controller's weights on ns-3's LTE uplink under fading, beside two rules with no controller.

    python -m tests.bench.lte [SEEDS [FIRST]]      `make bench-lte` names the packages it needs

The controller runs in the simulator's time, on encoded messages. It is told no rate.
"""

import math
import random
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import mean

from eih_agent.control.controller import Controller
from eih_agent.settings.load import parse_scenario
from firmware_bridge.protocol import Channel, Progress, UnitMessage, decode_from_unit, encode

USERS = list("abcdef")
BLOCK_HZ_S = 180e3 * 1e-3
RULES = {
    "equal turns": ("turns", True),
    "textbook proportional fair": ("fair", True),
    "our weights": ("weights", True),
    "our weights, with no airtime reports": ("weights", False),
}


def build(folder):
    parts = "core network internet mobility propagation spectrum lte point-to-point"
    source, program = Path(__file__).with_suffix(".cc"), f"{folder}/lte"
    libraries = [f"-lns3-{part}" for part in parts.split()]
    subprocess.run(["g++", "-std=c++17", "-O1", source, "-o", program, *libraries], check=True)
    return program


def fly(program, rule, timed, seed):
    """The last finish, the mean finish, and the forecast after 5 s over the truth."""
    dice = random.Random(seed)
    sensors = [(dice.uniform(5, 25), dice.randrange(1_000_000, 8_000_000)) for _ in USERS]
    work = {"cycles_per_bit": 10, "output_ratio": 1}
    hub = {"bandwidth_hz": 4.5e6, "backhaul_bps": 1e9, "compute_cps": 1e9}
    controller = Controller(parse_scenario({"hub": hub, "user": [{"id": u} | work for u in USERS]}))
    words = [program, rule, str(seed), *(str(each) for sensor in sensors for each in sensor)]
    pipe, forecast_s = subprocess.PIPE, math.nan
    with subprocess.Popen(words, stdin=pipe, stdout=pipe, text=True) as cell:
        for line in cell.stdout:
            now, *cells = map(float, line.split())
            arrived, blocks, finishes, snrs_db = (cells[column::4] for column in range(4))
            assert now < 300, "the uploads are stuck"
            if all(finishes):
                return max(finishes), mean(finishes), forecast_s / max(finishes)
            progress = Progress(
                USERS,
                [8 * size for size in arrived],
                [BLOCK_HZ_S * count for count in blocks] if timed else None,
                waiting_bits=[8 * (s[1] - size) for s, size in zip(sensors, arrived, strict=True)],
                sharing="weights",
            )
            link = Progress(USERS, sent_bits=progress.received_bits)
            for report in Channel(USERS, snrs_db), progress, link:
                unit = "link" if report is link else "cell"
                controller.receive(decode_from_unit(encode(UnitMessage(unit, 1, now, report))), now)
            controller.step(now)
            if now <= 5:
                forecast_s = now + controller.scheduler.latency_s
            print(*controller.schedule.weights or [1] * len(USERS), file=cell.stdin, flush=True)
    raise AssertionError("ns-3 ended early")


def main(seeds=16, first=0):
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor() as pool:
        program, found = build(folder), {}
        for name, (rule, timed) in RULES.items():
            runs = pool.map(partial(fly, program, rule, timed), range(first, first + seeds))
            last_s, mean_s, forecast = found[name] = list(map(mean, zip(*runs, strict=True)))
            told = f", forecast at 5 s {forecast:.2f}" if rule == "weights" else ""
            print(f"{name}: last {last_s:.1f} s, mean {mean_s:.1f} s{told}", flush=True)
    ours, fair = found["our weights"], found["textbook proportional fair"]
    print(f"ours over the textbook's: last {ours[0] / fair[0]:.3f}, mean {ours[1] / fair[1]:.3f}")
    return ours[0] <= 0.98 * fair[0] and ours[1] <= 1.1 * fair[1]


if __name__ == "__main__":
    sys.exit(0 if main(*map(int, sys.argv[1:])) else "a figure was missed")
