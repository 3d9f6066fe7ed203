"""`orchestrate` beside scipy's HiGHS and CVXPY. Exits 1 on a missed figure or a wrong answer.

Every call starts from the same arrays and keeps nothing for the next. The contenders take turns in
rounds, so that a change in the machine's load falls on all of them. A ratio is the median of
the rounds' ratios. Times are this thread's CPU time, since on a busy machine the wall clock would
count against the slower contenders.
"""

import math
import sys
import time
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog, milp

from eih_agent import Capacity, Demand, orchestrate
from eih_agent.planning.allocation import user_latency_s

# Users, rounds. A round has a new topology.
SIZES = {4: 61, 64: 61, 1000: 15, 10_000: 7}
TURN_S = 0.02  # a contender is called again and again until its turn has lasted this long
TIMES_HIGHS, TIMES_CVXPY, SEARCH_FROM_USERS = 10, 150, 64
# Other ways to hand HiGHS the same program. The fastest at each size is the one compared.
STATEMENTS = {"no presolve": (False, False), "direct": (True, True), "direct, none": (False, True)}
AGREEMENT = 1e-4


def topology(random, count):
    """The paper's users, and its hub scaled to their number."""
    hub = Capacity(*np.array([5e5, 5e5, 5e9]) * count / 4)
    columns = random.uniform([1e7, 10, 1000, 0.01], [1e8, 11.2, 5000, 0.1], (count, 4))
    return hub, Demand(*columns.T)


def with_limits(random, hub, demand):
    """Each limit is set so that it binds, and so has to be searched for."""
    count = len(demand.data_bits)
    narrow = replace(hub, bandwidth_hz=hub.bandwidth_hz / 4)
    whole = replace(narrow, subchannel_hz=narrow.bandwidth_hz / count / 4)
    turns = replace(narrow, subchannel_hz=narrow.bandwidth_hz / count * 4)
    noise = {"snr_bandwidth_hz": random.uniform(5e3, 5e4, count)}
    caps = {
        "max_compute_cps": random.uniform(0.5e9, 2e9, count),
        "max_bandwidth_hz": random.uniform(2e5, 4e5, count),
    }
    tiers = {"priority": np.arange(count) % 3}
    return {
        "noise": (narrow, replace(demand, **noise)),
        "subchannels": (whole, demand),
        "caps": (hub, replace(demand, **caps)),
        "3 tiers": (hub, replace(demand, **tiers)),
        "a tier each": (hub, replace(demand, priority=np.arange(count))),
        "all, 3 tiers": (whole, replace(demand, **noise, **caps, **tiers)),
        "all, with turns": (turns, replace(demand, **noise, **caps, **tiers)),
    }


def highs(hub, demand, presolve=True, direct=False):
    """The smallest LP: each η and T, two rows, and the uplink as a bound on T."""
    data, count = demand.data_bits, len(demand.data_bits)
    rows = np.full((2, count + 1), -1.0)
    rows[0, :-1] = demand.cycles_per_bit * data / hub.compute_cps
    rows[1, :-1] = (demand.output_ratio - 1) * data / hub.backhaul_bps
    bounds = np.zeros((count + 1, 2))
    bounds[:, 1] = 1
    bounds[-1] = (data / demand.spectral_efficiency).sum() / hub.bandwidth_hz, np.inf
    cost = np.zeros(count + 1)
    cost[-1] = 1
    limits, options = [0, -data.sum() / hub.backhaul_bps], {"presolve": presolve}
    if direct:  # `milp` checks less on the way to the same solver
        return milp(cost, bounds=bounds.T, constraints=(rows, -np.inf, limits), options=options).fun
    return linprog(cost, rows, limits, bounds=bounds, options=options).fun


def cvxpy(hub, demand):
    """The paper's problem (4), in MHz, Mbit/s, Gcycles/s and minutes to keep it well scaled."""
    count, ratio = len(demand.data_bits), demand.output_ratio
    band, backhaul, minutes = cp.Variable(count), cp.Variable(count), cp.Variable()
    access = cp.multiply(demand.spectral_efficiency, band)
    constraints = [
        minutes >= cp.multiply(demand.data_bits / 6e7, cp.inv_pos(access)),
        cp.sum(band) <= hub.bandwidth_hz / 1e6,
        cp.sum(backhaul) <= hub.backhaul_bps / 1e6,
        demand.cycles_per_bit / (1 - ratio) / 1e3 @ (access - backhaul) <= hub.compute_cps / 1e9,
        backhaul <= access,
        cp.multiply(ratio, access) <= backhaul,
    ]
    return 60 * cp.Problem(cp.Minimize(minutes), constraints).solve()


def turn(call):
    """The median seconds a call, and its answer."""
    times, started = [], time.thread_time()
    while (before := time.thread_time()) - started < TURN_S or not times:
        answer = call()
        times.append(time.thread_time() - before)
    return np.median(times), answer


def measure(count, rounds, misses):
    random, times = np.random.default_rng(count), {}
    for _ in range(rounds):
        hub, demand = topology(random, count)
        calls = {f.__name__: partial(f, hub, demand) for f in (orchestrate, highs, cvxpy)}
        calls |= {name: partial(highs, hub, demand, *how) for name, how in STATEMENTS.items()}
        limited = with_limits(random, hub, demand) if count >= SEARCH_FROM_USERS else {}
        calls |= {name: partial(orchestrate, *case) for name, case in limited.items()}
        answers = {}
        for name, call in calls.items():
            seconds, answers[name] = turn(call)
            times.setdefault(name, []).append(seconds)

        plan = answers["orchestrate"]
        others = {name: answers[name] for name in ("highs", "cvxpy", *STATEMENTS)}
        others["its own shares"] = user_latency_s(demand, plan).max()
        for name, latency_s in others.items():
            if not abs(latency_s / plan.latency_s - 1) <= AGREEMENT:
                misses.append(f"{count} users: T is {plan.latency_s}, but {latency_s} by {name}")
        for name, (band, _) in limited.items():
            free_s = orchestrate(replace(band, subchannel_hz=None), demand).latency_s
            change = abs(answers[name].latency_s / free_s - 1)
            if not (change < math.inf and (change > AGREEMENT or name.endswith(("tiers", "each")))):
                misses.append(f"{count} users: '{name}' does not bind, or does not end")
    return {name: np.array(seconds) for name, seconds in times.items()}


def print_table(header, rows):
    for cells in (header, ["---:"] * len(header), *rows):
        print("|", " | ".join(cells), "|")


def main():
    misses, plain, searched = [], [], {}
    for count, rounds in SIZES.items():
        print(f"{count:,} users", file=sys.stderr)
        times = measure(count, rounds, misses)
        ours_s, highs_s, cvxpy_s = (times.pop(name) for name in ("orchestrate", "highs", "cvxpy"))
        highs_s = min([highs_s, *map(times.pop, STATEMENTS)], key=np.median)
        row = [f"{count:,}", f"{np.median(ours_s) * 1e6:,.0f} µs"]
        for name, seconds, goal in ("HiGHS", highs_s, TIMES_HIGHS), ("CVXPY", cvxpy_s, TIMES_CVXPY):
            ratio = np.median(seconds / ours_s)
            row += [f"{np.median(seconds) * 1e3:,.1f} ms", f"{ratio:,.0f}"]
            if ratio < goal:
                misses.append(f"{count} users: {row[-1]} times faster than {name}, not {goal}")
        plain.append(row)
        for name, seconds in times.items():
            ratio = np.median(seconds / highs_s)
            searched.setdefault(name, []).append(f"{ratio:.2f}")

    ratios = f"ratio (≥ {TIMES_HIGHS})", f"ratio (≥ {TIMES_CVXPY})"
    print_table(["Users", "`orchestrate`", "HiGHS", ratios[0], "CVXPY", ratios[1]], plain)
    print()
    counts = [f"{count:,} users" for count in SIZES if count >= SEARCH_FROM_USERS]
    print_table(
        ["Time ÷ HiGHS with no limits", *counts], [[name, *row] for name, row in searched.items()]
    )
    for miss in misses:
        print("missed:", miss, file=sys.stderr)
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
