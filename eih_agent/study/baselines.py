"""The schemes that the paper compares its optimum with, each at its best.

They know the paper's model only, so `compare` first takes away what real hardware adds.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eih_agent.planning.allocation import best_eta, durations_s, evaluate
from eih_agent.planning.optimum import orchestrate
from eih_agent.planning.problem import Capacity, Demand, Floats

SCHEMES = {
    "optimum": ("Optimum", "stages at once, optimal shares"),
    "no_mec": ("No MEC", "no computing, optimal shares"),
    "scheme_1": ("Scheme 1", "stages in turn, optimal shares"),
    "scheme_2": ("Scheme 2", "stages at once, equal shares"),
    "scheme_3": ("Scheme 3", "stages in turn, equal shares"),
}
# Scheme 1 tries every η of this many users at a time, for at most this many rounds.
ENUMERATED_USERS = 14
_SEARCH_ROUNDS = 8


class Comparison(NamedTuple):
    """The latency of each of SCHEMES. `searched` says that Scheme 1's is not proven least."""

    latency_s: dict[str, float]
    searched: bool


def compare(capacity: Capacity, demand: Demand) -> Comparison:
    """Users without data take no share, not even an equal one."""
    hub = Capacity(capacity.bandwidth_hz, capacity.backhaul_bps, capacity.compute_cps)
    busy = demand.data_bits > 0
    count = int(np.count_nonzero(busy))
    if not count:
        return Comparison(dict.fromkeys(SCHEMES, 0.0), searched=False)
    users = Demand(
        demand.data_bits[busy],
        demand.spectral_efficiency[busy],
        demand.cycles_per_bit[busy],
        demand.output_ratio[busy],
    )
    equal = {
        "bandwidth_hz": hub.bandwidth_hz / count,
        "backhaul_bps": hub.backhaul_bps / count,
        "compute_cps": hub.compute_cps / count,
    }
    raw, computed = _stage_times_s(hub, users, 0.0), _stage_times_s(hub, users, 1.0)
    with np.errstate(over="ignore"):
        # With stages in turn a user's latency is linear in its η, so 0 or 1 is best.
        scheme_3 = count * float(np.minimum(raw.sum(axis=1), computed.sum(axis=1)).max())
        scheme_1, searched = _in_turn_s(raw, computed, scheme_3)
        no_mec = float(raw.sum(axis=0).max())
    latency_s = {
        "optimum": orchestrate(hub, users).latency_s,
        "no_mec": no_mec,
        "scheme_1": scheme_1,
        "scheme_2": float(evaluate(users, **equal, eta=best_eta(users, **equal)).latency_s.max()),
        "scheme_3": scheme_3,
    }
    return Comparison(latency_s, searched)


def _stage_times_s(hub: Capacity, users: Demand, eta: float) -> Floats:
    """A row per user: its times to receive, compute and forward with the whole hub to itself."""
    data = users.data_bits
    return np.column_stack(
        [
            durations_s(data, hub.bandwidth_hz * users.spectral_efficiency),
            durations_s(eta * data * users.cycles_per_bit, hub.compute_cps),
            durations_s(data * (1 - eta + eta * users.output_ratio), hub.backhaul_bps),
        ]
    )


def _in_turn_s(raw: Floats, computed: Floats, at_most_s: float) -> tuple[float, bool]:
    """Scheme 1's latency, and whether it came from a search.

    For fixed η, let m be the square roots of a user's stage times. The best shares then give the
    largest eigenvalue of the 3×3 matrix Σ m·mᵀ, to which each user adds one of two terms.
    """
    if not 0 < at_most_s < math.inf:
        return at_most_s, False
    raw, computed = raw / at_most_s, computed / at_most_s
    # An option that alone takes longer than a known schedule (or for ever) is never the best.
    useless = (computed.sum(axis=1) > 2) | (computed[:, 2] >= raw[:, 2]) & (raw.sum(axis=1) <= 2)
    free = ~useless & (raw.sum(axis=1) <= 2)
    off, on = np.sqrt(np.where((free | useless)[:, None], raw, computed)), np.sqrt(computed[free])
    base, off = off.T @ off, off[free]
    changes = on[:, :, None] * on[:, None, :] - off[:, :, None] * off[:, None, :]
    if len(changes) <= ENUMERATED_USERS:
        return at_most_s * _best_subset(base, changes)[0], False
    with np.errstate(divide="ignore", invalid="ignore"):
        cheapest_first = np.argsort(on[:, 1] / (off[:, 2] - on[:, 2]), kind="stable")
    return at_most_s * _search(base, changes[cheapest_first]), True


def _search(base: Floats, changes: Floats) -> float:
    """Start from the best prefix, then keep re-deciding the users whose choice is closest."""
    prefixes = np.concatenate([base[None], changes]).cumsum(axis=0)
    latencies = _largest_eigenvalue(prefixes)
    taken = int(latencies.argmin())
    matrix, least = prefixes[taken], float(latencies[taken])
    flips = np.concatenate([-changes[:taken], changes[taken:]])
    for _ in range(_SEARCH_ROUNDS):
        direction = np.linalg.eigh(matrix).eigenvectors[:, -1]
        closest = np.abs(flips @ direction @ direction).argsort(kind="stable")[:ENUMERATED_USERS]
        latency, chosen = _best_subset(matrix, flips[closest])
        if latency >= least:
            break
        matrix, least = matrix + flips[closest[chosen]].sum(axis=0), latency
        flips[closest[chosen]] *= -1
    return least


def _best_subset(base: Floats, changes: Floats) -> tuple[float, NDArray[np.intp]]:
    """The least latency that adding any of `changes` to `base` gives, and which to add."""
    sums = base[None]
    for change in changes:
        sums = np.concatenate([sums, sums + change])
    latencies = _largest_eigenvalue(sums)
    best = int(latencies.argmin())
    return float(latencies[best]), np.flatnonzero(best >> np.arange(len(changes)) & 1)


def _largest_eigenvalue(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.eigvalsh(matrices)[:, -1], dtype=np.float64)
