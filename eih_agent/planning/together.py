"""The optimum for users of one priority, who all end together."""

import math

import numpy as np

from eih_agent.planning.problem import Capacity, Demand, Plan
from eih_agent.planning.shares import rates
from eih_agent.planning.tradeoff import TradeOff
from eih_agent.planning.uplink import uplink


def plan_together(capacity: Capacity, demand: Demand, prefer: str) -> Plan:
    """`capacity` holds whole subchannels only, and priorities are ignored."""
    backhaul_bps, compute_cps = capacity.backhaul_bps, capacity.compute_cps
    caps = demand.max_compute_cps
    link = uplink(demand, capacity.bandwidth_hz, capacity.subchannel_hz)
    curve = TradeOff(demand)

    if caps is None:
        point = curve.balance(compute_cps, backhaul_bps)
        compute_s, backhaul_s = curve.durations_s(point, compute_cps, backhaul_bps)
        access_s = link.time_s(max(compute_s, backhaul_s))
    else:
        pipe_s = curve.time_s(compute_cps, backhaul_bps)
        access_s = link.time_s(pipe_s)
        curve = curve.within(max(access_s, pipe_s))
        point = curve.balance(compute_cps, backhaul_bps)
        compute_s, backhaul_s = curve.durations_s(point, compute_cps, backhaul_bps)
        compute_s = max(compute_s, min(curve.capped_s(point), pipe_s))
    latency_s = max(access_s, compute_s, backhaul_s)

    if latency_s < math.inf:
        if prefer == "fewest_satellite_bits":
            point = max(point, curve.spending(compute_cps * latency_s))
        elif latency_s == access_s or caps is not None:
            point = min(point, curve.shrinking_to(backhaul_bps * latency_s))
    eta = curve.eta(point)
    user_cps = rates(curve.user_cycles(eta), compute_cps, latency_s)

    bandwidth_hz, access_bps = link.shares(latency_s)
    return Plan(
        latency_s=latency_s,
        bottleneck=_bottleneck(access_s, compute_s, backhaul_s),
        bandwidth_hz=bandwidth_hz,
        access_bps=access_bps,
        backhaul_bps=rates(curve.user_satellite_bits(eta), backhaul_bps, latency_s),
        compute_cps=user_cps if caps is None else np.minimum(user_cps, caps),
        eta=eta,
        takes_turns=link.takes_turns,
    )


def _bottleneck(access_s: float, compute_s: float, backhaul_s: float) -> str:
    if access_s >= max(compute_s, backhaul_s):
        return "access" if access_s else "none"
    if math.isclose(compute_s, backhaul_s, rel_tol=1e-7):
        return "compute+backhaul"
    return "compute" if compute_s > backhaul_s else "backhaul"
