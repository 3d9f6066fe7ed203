"""Any allocation's latency and storage (the paper's Proposition 1), and its best η (Table I).

The paper states both case by case. Here each is one expression, which also covers shares of 0,
ζ ≥ 1 and data that the hub already holds.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eih_agent.errors import InputError
from eih_agent.planning.access import access_bps
from eih_agent.planning.problem import LARGEST, Demand, Floats, Plan


@dataclass(frozen=True, eq=False)
class Evaluation:
    """For each user, when its last bit leaves the hub and the most that the hub holds of it."""

    latency_s: Floats
    storage_bits: Floats


class _Rates(NamedTuple):
    access_bps: Floats
    backhaul_bps: Floats
    compute_cps: Floats
    eta: Floats


def evaluate(
    demand: Demand,
    *,
    bandwidth_hz: ArrayLike,
    backhaul_bps: ArrayLike,
    compute_cps: ArrayLike,
    eta: ArrayLike,
) -> Evaluation:
    """What fixed shares cost. Each is a number for every user alike, or a list with one each."""
    usable = _usable(demand, bandwidth_hz, backhaul_bps, compute_cps)
    rates = _Rates(*usable, _per_user(demand, "eta", eta, most=1.0))
    return Evaluation(user_latency_s(demand, rates), user_storage_bits(demand, rates))


def best_eta(
    demand: Demand, *, bandwidth_hz: ArrayLike, backhaul_bps: ArrayLike, compute_cps: ArrayLike
) -> Floats:
    """The least η that gives each user its least latency on these shares. A pinned η stays."""
    access, backhaul, compute = _usable(demand, bandwidth_hz, backhaul_bps, compute_cps)
    raw, stored_output = _raw_bits(demand), _or_zero(demand.stored_output_bits)
    cycles, saved = demand.cycles_per_bit * raw, (1 - demand.output_ratio) * raw
    # Compute until forwarding keeps up with the upload, or until computing is as slow as it is.
    excess = raw + stored_output - _done(backhaul, durations_s(demand.data_bits, access))
    keeps_up = durations_s(excess, saved)
    as_slow = durations_s(compute * (raw + stored_output), cycles * backhaul + saved * compute)
    eta = np.minimum(keeps_up, np.where(cycles > 0, as_slow, 1.0))
    eta = np.where(saved > 0, np.minimum(eta, 1.0), 0.0)
    pinned = demand.pinned_eta
    return eta if pinned is None else np.where(np.isnan(pinned), eta, pinned)


def user_latency_s(demand: Demand, plan: Plan | _Rates) -> Floats:
    """When each user's last bit leaves the hub: the slowest of its three concurrent stages."""
    raw = _raw_bits(demand)
    forwarded = raw * (1 - plan.eta + demand.output_ratio * plan.eta)
    stages = (
        durations_s(demand.data_bits, plan.access_bps),
        durations_s(demand.cycles_per_bit * raw * plan.eta, plan.compute_cps),
        durations_s(forwarded + _or_zero(demand.stored_output_bits), plan.backhaul_bps),
    )
    slowest: Floats = np.maximum.reduce(stages)
    return slowest


def user_storage_bits(demand: Demand, plan: Plan | _Rates) -> Floats:
    """The most that the hub holds of each user at any time.

    The paper looks at the end of the upload. With stored data or ζ > 1 the peak may instead be
    at the start, or when the processor catches up.
    """
    stored = _or_zero(demand.stored_raw_bits)
    cost, eta = demand.cycles_per_bit, plan.eta
    moments = np.array(
        [
            durations_s(demand.data_bits, plan.access_bps),
            durations_s(cost * eta * stored, plan.compute_cps - cost * eta * plan.access_bps),
            durations_s(cost * eta * _raw_bits(demand), plan.compute_cps),
        ]
    )
    arrived = stored + np.minimum(demand.data_bits, _done(plan.access_bps, moments))
    affordable = np.where(cost > 0, durations_s(_done(plan.compute_cps, moments), cost), math.inf)
    computed = np.minimum(eta * arrived, affordable)
    ready = _or_zero(demand.stored_output_bits) + (1 - eta) * arrived
    ready += demand.output_ratio * computed
    held = eta * arrived - computed + np.maximum(0, ready - _done(plan.backhaul_bps, moments))
    peak: Floats = np.maximum(held.max(axis=0), demand.held_bits)
    return peak


def durations_s(work: Floats, rate: Floats | float) -> Floats:
    """No work takes no time, even on no resource. Any other work on none takes for ever."""
    with np.errstate(all="ignore"):
        return np.where(work > 0, np.where(rate > 0, work / rate, math.inf), 0.0)


def _done(rate: Floats, time_s: Floats) -> Floats:
    """No rate does no work, even in for ever."""
    with np.errstate(all="ignore"):
        return np.where(rate > 0, rate * time_s, 0.0)


def _usable(
    demand: Demand, bandwidth_hz: ArrayLike, backhaul_bps: ArrayLike, compute_cps: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """The upload, satellite and compute rates that users get from shares, within their caps."""
    hertz = _per_user(demand, "bandwidth_hz", bandwidth_hz)
    compute = _per_user(demand, "compute_cps", compute_cps)
    if demand.max_bandwidth_hz is not None:
        hertz = np.minimum(hertz, demand.max_bandwidth_hz)
    if demand.max_compute_cps is not None:
        compute = np.minimum(compute, demand.max_compute_cps)
    return access_bps(demand, hertz), _per_user(demand, "backhaul_bps", backhaul_bps), compute


def _per_user(demand: Demand, name: str, values: ArrayLike, most: float = LARGEST) -> Floats:
    count = len(demand.data_bits)
    try:
        column = np.asarray(values, dtype=np.float64)
        if not column.ndim:
            column = np.full(count, column)
    except (TypeError, ValueError, OverflowError):
        column = None
    if column is None or column.shape != (count,):
        raise InputError(f"{name} must be a number, or a list of {count}, one for each user")
    if len(wrong := np.flatnonzero(~((column >= 0) & (column <= most)))):
        index = int(wrong[0])
        user = repr(demand.ids[index]) if demand.ids else index
        raise InputError(f"{name} of user {user} must be from 0 to {most:g}, not {column[index]:g}")
    return column


def _raw_bits(demand: Demand) -> Floats:
    return demand.data_bits + _or_zero(demand.stored_raw_bits)


def _or_zero(column: Floats | None) -> Floats | float:
    return 0.0 if column is None else column
