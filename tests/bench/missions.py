"""Latency against perfect foresight on real traces, and the policy's other figures.

    python -m tests.bench.missions [FOLDER]

FOLDER holds one folder per mission, each with a mission.toml that has one-second traces.
"""

import bisect
import math
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from eih_agent import load_scenario
from eih_agent.settings.control import POLICIES
from eih_agent.settings.traces import Traces
from eih_agent.simulation.virtual import simulate
from tests.conftest import SHARED
from tests.hubs import IDS, mistaken_and_told, worked

LATER_STARTS_S = (600, 1200)


def can_finish(scenario, efficiency, link_bps, seconds):
    """Whether a planner who knows both traces can: a linear program over one-second slots.

    Per slot and user: received, computed, sent raw, raw in store. Per slot: output sent, in store.
    """
    hub, demand = scenario.hub, scenario.demand
    unit, count = demand.data_bits.sum() / 100, len(demand.ids)
    slots, each = sparse.eye(seconds), sparse.eye(seconds * count)
    growth = slots - sparse.eye(seconds, k=-1)

    def per_slot(weights):
        return sparse.kron(slots, np.reshape(weights, (1, count)))

    ones = per_slot(np.ones(count))
    per_bit = unit / hub.bandwidth_hz / np.resize(efficiency, (seconds, count))
    matrix = sparse.bmat(
        [
            [-each, each, each, sparse.kron(growth, sparse.eye(count)), None, None],
            [None, -per_slot(demand.output_ratio), None, None, slots, growth],
            [sparse.kron(np.ones((1, seconds)), sparse.eye(count)), None, None, None, None, None],
            [ones @ sparse.diags(per_bit.ravel()), None, None, None, None, None],
            [
                None,
                per_slot(demand.cycles_per_bit * unit / hub.compute_cps),
                None,
                None,
                None,
                None,
            ],
            [None, None, ones, None, slots, None],
            [None, None, None, ones, None, slots],
        ],
        format="csr",
    )
    balances = seconds * (count + 1)
    room = np.append(np.full(seconds - 1, hub.storage_bits / unit), 0)
    limits = [demand.data_bits / unit, np.ones(2 * seconds), np.resize(link_bps, seconds) / unit]
    gain = np.zeros(matrix.shape[1])
    gain[: seconds * count] = -1
    answer = linprog(
        gain, matrix[balances:], np.concatenate([*limits, room]), matrix[:balances], [0] * balances
    )
    return -answer.fun > 100 - 1e-5


def bound_s(scenario, achieved_s):
    """The last whole second by which nobody can finish."""
    traces = scenario.traces.channel_rows
    snr_db = np.array([traces[user.id].value for user in scenario.users]).T
    known = np.log2(1 + 10 ** (snr_db / 10)), scenario.traces.backhaul_rows.value
    times = range(int(achieved_s / 2.5), math.ceil(achieved_s) + 2)
    return times[bisect.bisect(times, False, key=lambda t: can_finish(scenario, *known, t))] - 1


def starting_later(scenario, start_s, folder):
    """The same hub and data, on another stretch of the same traces."""
    channel, backhaul = folder / "channel.csv", folder / "backhaul.csv"
    rows = [
        f"{second},{user},{snr_db}\n"
        for user, trace in scenario.traces.channel_rows.items()
        for second, snr_db in enumerate(np.roll(trace.value, -start_s))
    ]
    channel.write_text("time_s,user,snr_db\n" + "".join(rows))
    rates = np.roll(scenario.traces.backhaul_rows.value, -start_s)
    backhaul.write_text("time_s,backhaul_bps\n" + "".join(map("%d,%f\n".__mod__, enumerate(rates))))
    return replace(scenario, traces=Traces(channel, backhaul))


def fly(scenario, policy="adaptive"):
    return simulate(replace(scenario, control=replace(scenario.control, policy=policy))).latency_s


def row(*cells):
    print("|", " | ".join(f"{c:.3f}" if isinstance(c, float) else str(c) for c in cells), "|")


def real_traces(folder):
    row("Mission", "Bound, s", *(f"`{policy}`" for policy in POLICIES))
    row(*["---"] * 5)
    ratios, later, cpu_s = [], [], []
    for path in sorted(folder.glob("*/mission.toml")):
        scenario = load_scenario(path)
        started = time.process_time()
        latencies = [fly(scenario)]
        cpu_s.append((time.process_time() - started) * 180 / latencies[0])
        latencies += [fly(scenario, policy) for policy in POLICIES[1:]]
        bound = bound_s(scenario, latencies[0])
        ratios.append([latency / bound for latency in latencies])
        row(path.parent.name, bound, *ratios[-1])
        for start_s in LATER_STARTS_S:
            with tempfile.TemporaryDirectory() as scratch:
                shifted = starting_later(scenario, start_s, Path(scratch))
                latency_s = fly(shifted)
                later.append(latency_s / bound_s(shifted, latency_s))
    row("**mean**", "", *np.mean(ratios, axis=0).tolist())
    row("**worst**", "", *np.max(ratios, axis=0).tolist())
    print(f"\nStarted {LATER_STARTS_S} s later: mean {np.mean(later):.3f}, worst {max(later):.3f}")
    print(f"Three minutes of mission take at most {max(cpu_s):.2f} s of CPU\n")
    adaptive = np.array(ratios)[:, 0]
    return adaptive.mean() <= 1.08 and adaptive.max() <= 1.35 and max(cpu_s) < 2


def scripted():
    hubs = [{"bandwidth_hz": hertz} for hertz in (1e5, 2.5e5, 5e5)]
    still = [(run := simulate(worked(hub))).latency_s / run.predicted_s for hub in hubs]
    wrong = [
        np.divide(*map(fly, mistaken_and_told(hub, factors)))
        for hub in hubs
        for factors in [(3,) * 4, (1 / 3,) * 4, (3, 1 / 3, 1 / 3, 3)]
    ]
    silent = []
    for hub in hubs:
        for number, user in enumerate(IDS):
            gone = {"at_s": 1, "for_s": 200, "user": user, "silent": True}
            others_s = np.delete(simulate(worked(hub, event=[gone])).finished_s, number).max()
            silent.append(others_s / fly(worked(hub, {user: {"data_bits": 0}})))
    row("Case", "Compared with", "Worst ratio")
    row(*["---"] * 3)
    row("a still channel", "the paper's optimum", max(still))
    row("ρ and ζ wrong by 3, radios at 60%", "a hub that was told the truth", float(max(wrong)))
    row("the others, when one user falls silent", "a mission without it", float(max(silent)))
    return max(still) <= 1.01 and max(wrong) <= 1.1 and max(silent) < 1.05


if __name__ == "__main__":
    missions = Path(sys.argv[1]) if sys.argv[1:] else SHARED / "missions"
    if not any(missions.glob("*/mission.toml")):
        sys.exit(f"no missions in {missions}; name their folder")
    sys.exit(0 if all([real_traces(missions), scripted()]) else "a figure was missed")
