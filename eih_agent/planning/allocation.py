"""The latency and storage of a given allocation: the paper's Proposition 1 without its cases."""

import math

import numpy as np

from eih_agent.planning.problem import Demand, Floats, Plan


def user_latency_s(demand: Demand, plan: Plan) -> Floats:
    """When each user's last bit leaves the hub: the slowest of its three concurrent stages."""
    raw = demand.data_bits + _or_zero(demand.stored_raw_bits)
    forwarded = raw * (1 - plan.eta + demand.output_ratio * plan.eta)
    stages = (
        _duration(demand.data_bits, plan.access_bps),
        _duration(demand.cycles_per_bit * raw * plan.eta, plan.compute_cps),
        _duration(forwarded + _or_zero(demand.stored_output_bits), plan.backhaul_bps),
    )
    slowest: Floats = np.maximum.reduce(stages)
    return slowest


def user_storage_bits(demand: Demand, plan: Plan) -> Floats:
    """What each user's upload has piled up by its end, on a hub that started empty."""
    arriving = plan.access_bps
    to_compute = plan.eta * arriving
    computed = np.minimum(to_compute, _quotient(plan.compute_cps, demand.cycles_per_bit))
    to_forward = demand.output_ratio * computed + (1 - plan.eta) * arriving
    growth_bps = to_compute - computed + np.maximum(0, to_forward - plan.backhaul_bps)
    return demand.data_bits * np.where(arriving > 0, _quotient(growth_bps, arriving), 0.0)


def _or_zero(column: Floats | None) -> Floats | float:
    return 0.0 if column is None else column


def _duration(work: Floats, rate: Floats) -> Floats:
    """No work takes no time, even on no resource."""
    return np.where(work > 0, _quotient(work, rate), 0.0)


def _quotient(top: Floats, bottom: Floats) -> Floats:
    """Infinite wherever `bottom` is 0."""
    with np.errstate(over="ignore"):
        quotient: Floats = np.divide(top, bottom, out=np.full(len(top), math.inf), where=bottom > 0)
    return quotient
