"""Answers that owe nothing to the planner: linear programs for scipy, and the paper's own cases."""

import numpy as np
from scipy.optimize import linprog

from eih_agent import Capacity, Demand

WORKED_HUB = Capacity(bandwidth_hz=5e5, backhaul_bps=5e5, compute_cps=5e9)
WORKED_USERS = Demand(
    data_bits=[80e6, 60e6, 40e6, 20e6],
    spectral_efficiency=[11.0, 10.5, 10.2, 11.2],
    cycles_per_bit=[1200, 3000, 4800, 2000],
    output_ratio=[0.05, 0.02, 0.10, 0.08],
)


def _solve(cost, rows, limits, bounds):
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = linprog(cost, np.vstack(rows), limits, bounds=bounds, options=tight)
    assert result.success, result.message
    return result.x


def problem_4_latency_s(hub, demand):
    """The paper's problem (4), which is linear in B_u/B, R_u/R and a multiple of 1/T."""
    count = len(demand.data_bits)
    access = hub.bandwidth_hz * demand.spectral_efficiency
    scale_s = max(demand.data_bits / access)
    price = demand.cycles_per_bit / (1 - demand.output_ratio) / hub.compute_cps
    relative = np.diag(access / hub.backhaul_bps)
    eye, ones, zeros = np.eye(count), np.ones(count), np.zeros(count)
    rows = [
        np.c_[-eye, 0 * eye, demand.data_bits / access / scale_s],  # (4b)
        np.r_[ones, zeros, 0],  # (4c)
        np.r_[zeros, ones, 0],  # (4d)
        np.r_[price * access, -price * hub.backhaul_bps, 0],  # (4e)
        np.c_[-relative, eye, zeros],  # (4f), left
        np.c_[relative * demand.output_ratio, -eye, zeros],  # (4f), right
    ]
    limits = np.r_[zeros, 1, 1, 1, zeros, zeros]
    return scale_s / _solve(np.r_[zeros, zeros, -1], rows, limits, (0, None))[-1]


def in_flight(hub, demand, latency_s=None, prefer=None):
    """The least latency or, given one, the fewest cycles or satellite bits that achieve it.

    The variables are each η, and T.
    """
    raw = demand.data_bits + demand.stored_raw_bits
    cycles, saved = demand.cycles_per_bit * raw, (1 - demand.output_ratio) * raw
    all_bits = sum(raw + demand.stored_output_bits)
    access_s = sum(demand.data_bits / demand.spectral_efficiency) / hub.bandwidth_hz
    rows = [np.r_[cycles / hub.compute_cps, -1], np.r_[-saved / hub.backhaul_bps, -1]]
    limits = [0, -all_bits / hub.backhaul_bps]
    bounds = [(0, 1) if np.isnan(eta) else (eta, eta) for eta in demand.pinned_eta]
    if latency_s is None:
        return _solve(np.r_[0 * raw, 1], rows, limits, [*bounds, (access_s, None)])[-1]
    cost = rows[0 if prefer == "fewest_cycles" else 1]
    eta = _solve(cost, rows, limits, [*bounds, (latency_s, latency_s)])[:-1]
    return cycles @ eta if prefer == "fewest_cycles" else all_bits - saved @ eta


def proposition_1(data, access, backhaul, computed, zeta, eta):
    """Which of the paper's five cases holds, its T_u and its V_u. `computed` is F_u/ρ."""
    kept = zeta * eta + 1 - eta
    upload_s = data / access
    if eta * access < computed:
        if kept * access >= backhaul:
            return 4, data * kept / backhaul, upload_s * (kept * access - backhaul)
        return 5, upload_s, 0.0
    if zeta * computed + (1 - eta) * access < backhaul:
        return 3, eta * data / computed, upload_s * (eta * access - computed)
    storage = upload_s * (access - backhaul - (1 - zeta) * computed)
    if computed >= eta * backhaul / kept:
        return 1, data * kept / backhaul, storage
    return 2, eta * data / computed, storage
