"""The paper's four simulations. Each returns a table: a column of numbers under each name."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import TypeAlias

import numpy as np

from eih_agent.planning.allocation import best_eta, evaluate
from eih_agent.planning.optimum import orchestrate
from eih_agent.planning.problem import Capacity, Demand, Floats
from eih_agent.planning.sizing import least, limit
from eih_agent.study.baselines import SCHEMES, compare

Table: TypeAlias = dict[str, Floats]

HUB = Capacity(bandwidth_hz=5e5, backhaul_bps=5e5, compute_cps=5e9)
MAX_DATA_BITS = 1e8
BANDWIDTHS_HZ = (1e5, 3e5, 5e5, 7e5)


def schemes_against_data(topologies: Iterable[Demand]) -> Table:
    """Each scheme's mean latency, on the same topologies at every data size."""
    sizes = np.array([1e5, *np.linspace(1e6, 1e7, 10)])
    latencies = [
        [
            list(compare(HUB, replace(users, data_bits=users.data_bits * scale)).latency_s.values())
            for scale in sizes / MAX_DATA_BITS
        ]
        for users in topologies
    ]
    means = zip(SCHEMES, np.mean(latencies, axis=0).T, strict=True)
    return {"max_data_bits": sizes, **{f"{scheme}_s": column for scheme, column in means}}


def cost_against_eta(user: Demand) -> Table:
    """One user with the whole hub. Each F has a row for each η, and one more for the best η."""
    computes = np.r_[2e8, np.linspace(5e8, 2e10, 40)]
    compute_cps, eta = np.array(list(product(computes, [*np.linspace(0, 1, 101), np.nan]))).T
    columns = (user.data_bits, user.spectral_efficiency, user.cycles_per_bit, user.output_ratio)
    data, efficiency, cost, ratio = np.repeat(columns, len(eta), axis=1)
    copies = Demand(data, efficiency, cost, ratio)
    links = {"bandwidth_hz": HUB.bandwidth_hz, "backhaul_bps": HUB.backhaul_bps}
    is_best = np.isnan(eta)
    eta = np.where(is_best, best_eta(copies, **links, compute_cps=compute_cps), eta)
    result = evaluate(copies, **links, compute_cps=compute_cps, eta=eta)
    rows = np.column_stack([compute_cps, eta, is_best, result.latency_s, result.storage_bits])
    return _table(rows, "compute_cps", "eta", "is_best", "latency_s", "storage_bits")


def latency_against_compute(users: Demand) -> Table:
    """The optimum at each B and F, with that B's T_lim, F_lim and the least F that gives T_lim."""
    bandwidths = np.linspace(BANDWIDTHS_HZ[0], BANDWIDTHS_HZ[-1], 25)
    hubs = [replace(HUB, bandwidth_hz=bandwidth_hz) for bandwidth_hz in bandwidths]
    limits = [limit(hub, users, "fewest_cycles") for hub in hubs]
    computes = np.linspace(0, 1.25 * max(enough_cps for _, enough_cps in limits), 81)
    rows = []
    for hub, (limit_s, enough_cps) in zip(hubs, limits, strict=True):
        sizes = (limit_s, enough_cps, least("compute_cps", hub, users, limit_s))
        for compute_cps in computes:
            latency_s = orchestrate(replace(hub, compute_cps=compute_cps), users).latency_s
            rows.append((hub.bandwidth_hz, compute_cps, latency_s, *sizes))
    limit_names = ("limit_latency_s", "limit_compute_cps", "min_compute_cps")
    return _table(rows, "bandwidth_hz", "compute_cps", "latency_s", *limit_names)


def latency_against_backhaul(topologies: Iterable[Demand]) -> Table:
    """The optimum's mean latency at each B and R."""
    points = list(product(BANDWIDTHS_HZ, np.logspace(4, 7, 25)))
    hubs = [Capacity(*point, HUB.compute_cps) for point in points]
    latencies = [[orchestrate(hub, users).latency_s for hub in hubs] for users in topologies]
    rows = np.column_stack([points, np.mean(latencies, axis=0)])
    return _table(rows, "bandwidth_hz", "backhaul_bps", "latency_s")


def _table(rows: object, *names: str) -> Table:
    return dict(zip(names, np.array(rows, dtype=np.float64).T, strict=True))
