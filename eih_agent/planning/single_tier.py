"""The optimum for users of one priority, who all end together."""

import math

import numpy as np

from eih_agent.planning.arithmetic import rates
from eih_agent.planning.problem import Capacity, Demand, Plan
from eih_agent.planning.tradeoff import TradeOff
from eih_agent.planning.uplink import uplink


class Optimum:
    """The latency and η, from which `plan` works out the shares.

    `capacity` holds whole subchannels only, and priorities are ignored.
    """

    def __init__(self, capacity: Capacity, demand: Demand, prefer: str) -> None:
        backhaul_bps, compute_cps = capacity.backhaul_bps, capacity.compute_cps
        caps = demand.max_compute_cps
        link = uplink(demand, capacity.bandwidth_hz, capacity.subchannel_hz)
        curve = TradeOff(demand)

        if caps is None:
            point = curve.balance(compute_cps, backhaul_bps)
            compute_s, backhaul_s = curve.durations_s(point, compute_cps, backhaul_bps)
            pipe_s = max(compute_s, backhaul_s)
            access_s = link.time_s(pipe_s)
        else:
            pipe_s = curve.time_s(compute_cps, backhaul_bps)
            access_s = link.time_s(pipe_s)
            curve = curve.within(max(access_s, pipe_s))
            point = curve.balance(compute_cps, backhaul_bps)
            compute_s, backhaul_s = curve.durations_s(point, compute_cps, backhaul_bps)
            if pipe_s > access_s:  # a cap may be the bottleneck
                compute_s = max(compute_s, curve.capped_s(point))
        latency_s = max(access_s, pipe_s)

        if latency_s < math.inf:
            if prefer == "fewest_satellite_bits":
                point = max(point, curve.spending(compute_cps * latency_s))
            elif latency_s == access_s or caps is not None:
                point = min(point, curve.shrinking_to(backhaul_bps * latency_s))
        self.latency_s, self.eta = latency_s, curve.eta(point)
        self.bottleneck = _bottleneck(access_s, pipe_s, compute_s, backhaul_s)
        self._capacity, self._caps, self._link, self._curve = capacity, caps, link, curve

    def plan(self) -> Plan:
        capacity, curve, eta, latency_s = self._capacity, self._curve, self.eta, self.latency_s
        bandwidth_hz, access_bps = self._link.shares(latency_s)
        compute_cps = rates(curve.user_cycles(eta), capacity.compute_cps, latency_s)
        return Plan(
            latency_s=latency_s,
            bottleneck=self.bottleneck,
            bandwidth_hz=bandwidth_hz,
            access_bps=access_bps,
            backhaul_bps=rates(curve.user_satellite_bits(eta), capacity.backhaul_bps, latency_s),
            compute_cps=compute_cps if self._caps is None else np.minimum(compute_cps, self._caps),
            eta=eta,
            takes_turns=self._link.takes_turns,
        )


def _bottleneck(access_s: float, pipe_s: float, compute_s: float, backhaul_s: float) -> str:
    if access_s >= pipe_s:
        return "access" if access_s else "none"
    if math.isclose(compute_s, backhaul_s, rel_tol=1e-7):
        return "compute+backhaul"
    return "compute" if compute_s > backhaul_s else "backhaul"
