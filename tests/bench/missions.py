"""Latency against perfect foresight on real traces, and the policy's other figures.

    python -m tests.bench.missions [FOLDER]

FOLDER holds one folder per mission, each with a mission.toml that has one-second traces.
"""

import bisect
import itertools
import math
import sys
import tempfile
from dataclasses import replace
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from eih_agent import load_scenario
from eih_agent.control.forecast import forecast
from eih_agent.settings.control import POLICIES
from eih_agent.settings.script import Event, Simulation
from eih_agent.settings.traces import Traces
from eih_agent.simulation.baselines import BASELINES, simulate_baseline
from eih_agent.simulation.virtual import simulate
from tests.conftest import SHARED
from tests.hubs import IDS, mistaken_and_told, worked
from tests.simulation.live_users import LIVE_USERS

STARTS_S, OTHER_STARTS_S = (0, 600, 1200), (300, 900, 1500)
KINDS = ("access", "balanced", "backhaul")
IMPERFECTIONS = {
    "none": {},
    "reports and schedules 1 s late": {"report_delay_s": 1, "apply_delay_s": 1},
    "SNR once a minute": {"snr_every_s": 60},
    "SNR only on transmission": {"snr_on_transmission": True},
    "a staircase of rates, up to 5.5 bit/s/Hz": {
        "rate_steps": (0.15, 0.38, 0.88, 1.5, 2.4, 3.3, 4.5, 5.5)
    },
    "no airtime reports": {"reports_airtime": False},
    "a satellite unit that stops at its grant": {"stops_at_grant": True},
    "SNR once a minute, and no airtime": {"snr_every_s": 60, "reports_airtime": False},
    "two users asleep for half of each 20 s": None,
}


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


def times_s(hardware):
    return hardware.latency_s, hardware.mean_finish_s


def against_the_bound(path):
    scenario = load_scenario(path)
    flights = [simulate(scenario), *(simulate_baseline(scenario, name) for name in BASELINES)]
    bound = bound_s(scenario, flights[0].latency_s)
    ratios = [*np.ravel(list(map(times_s, flights))), *(fly(scenario, p) for p in POLICIES[1:])]
    return np.divide(ratios, bound)


def bounds(paths, pool):
    ratios = np.array(pool.map(against_the_bound, paths, 1))
    row("Missions", "`adaptive`", "equal", "fair", *(f"`{policy}`" for policy in POLICIES[1:]))
    row(*["---"] * 6)
    means = {}
    for kind in (*KINDS, ""):
        means[kind] = mean = ratios[[kind in path.parent.name for path in paths]].mean(axis=0)
        pairs = (f"{last:.3f} / {usual:.2f}" for last, usual in mean[:6].reshape(3, 2))
        row(kind or "all", *pairs, *mean[6:].tolist())
    print(f"\nWorst: {ratios[:, 0].max():.3f}, and {ratios[:, 4].max():.3f} for fair\n")
    easy = [means[kind][0] <= 1.015 and means[kind][1] <= 0.68 for kind in KINDS[1:]]
    return means[""][0] <= 1.06 and all(easy)


def imperfect(flight):
    """For each imperfection, the last finish over each baseline's. And two forecasts."""
    with tempfile.TemporaryDirectory() as scratch:
        scenario = starting_later(load_scenario(flight[0]), flight[1], Path(scratch))
        forecasts, ratios, usual_s = [], [], None
        for changes in IMPERFECTIONS.values() if flight[1] in STARTS_S else [{}]:
            sleepers = [Event(user=u.id, asleep_s=10, awake_s=10) for u in scenario.users[:2]]
            flown = replace(
                scenario,
                simulation=Simulation(**changes or {}),
                events=tuple(sleepers) if changes is None else (),
            )
            if not ratios or changes is None or "rate_steps" in changes:
                baselines_s = [simulate_baseline(flown, name).latency_s for name in BASELINES]
                usual_s = usual_s or baselines_s
            else:  # a hub with no controller needs no reports
                baselines_s = usual_s
            if ratios:
                latency_s = simulate(flown).latency_s
            else:
                latency_s = simulate(
                    flown, watch=lambda _, c: forecasts.append(forecast(c))
                ).latency_s
                whole_s = latency_s
            ratios.append(np.divide(latency_s, baselines_s))
    seconds = [round(share * whole_s) for share in (0.1, 0.5)]
    return ratios, [(whole_s - second, *forecasts[second]) for second in seconds]


def imperfections(paths, pool):
    flights = pool.map(imperfect, list(itertools.product(paths, STARTS_S)), 1)
    ratios, forecasts = map(np.array, zip(*flights, strict=True))
    row("Imperfection", "Over equal", "Over fair")
    row(*["---"] * 3)
    for name, mean in zip(IMPERFECTIONS, ratios.mean(axis=0), strict=True):
        row(name, *mean.tolist())
    print()
    row("Forecast made", "Holds the truth", "Median high ÷ low")
    row(*["---"] * 3)
    held, width = ranges(forecasts, "")
    others = pool.map(imperfect, list(itertools.product(paths, OTHER_STARTS_S)), 1)
    ranges(np.array([forecasts for _, forecasts in others]), ", from other starts")
    print()
    return ratios.mean(axis=0)[:, 0].max() <= 1 and held.min() >= 0.8 and all(width <= (2.2, 1.5))


def ranges(forecasts, remark):
    truth_s, low_s, _, high_s = forecasts.T
    held, width = ((low_s <= truth_s) & (truth_s <= high_s)).mean(1), np.median(high_s / low_s, 1)
    for name, *figures in zip(("a tenth of the way in", "half way"), held, width, strict=True):
        row(name + remark, f"{figures[0]:.0%}", f"{figures[1]:.2f}")
    return held, width


def live_users():
    row("Case", "`adaptive`, s", "equal, s", "fair, s")
    row(*["---"] * 4)
    passed = True
    for name, (scenario, user) in LIVE_USERS.items():
        flights = [simulate(scenario), *(simulate_baseline(scenario, b) for b in BASELINES)]
        times = [hardware.finished_s[user].max() for hardware in flights]
        row(name, *(f"{time_s:.1f}" for time_s in times))
        passed &= times[0] <= 1.25 * min(times[1:])
    print()
    return passed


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
    return max(still) <= 1.01 and max(wrong) <= 1.1 and max(silent) <= 1.1


if __name__ == "__main__":
    missions = Path(sys.argv[1]) if sys.argv[1:] else SHARED / "missions"
    if not any(missions.glob("*/mission.toml")):
        sys.exit(f"no missions in {missions}; name their folder")
    paths = sorted(missions.glob("*/mission.toml"))
    with Pool() as pool:
        met = [bounds(paths, pool), imperfections(paths, pool), live_users(), scripted()]
    sys.exit(0 if all(met) else "a figure was missed")
