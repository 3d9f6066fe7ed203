"""The allocation of least latency, found exactly by one sort."""

import math
import sys

import numpy as np

from eih_agent.errors import InputError
from eih_agent.planning.problem import Capacity, Demand, Floats, Plan
from eih_agent.planning.tradeoff import TradeOff, compute_order

__all__ = ["PREFERENCES", "compute_order", "orchestrate"]

PREFERENCES = ("fewest_cycles", "fewest_satellite_bits")

# Spectrum needs of this size and more count as a dead link, so that their sum cannot overflow.
_ENDLESS_HZ_S = 1e200


def orchestrate(capacity: Capacity, demand: Demand, *, prefer: str = "fewest_cycles") -> Plan:
    """The plan that gets the last bit off the hub soonest.

    `prefer` chooses among equally fast plans. If the data can never all leave, the latency is
    infinite and each resource is shared out whole, in proportion to the work that it can do.
    """
    if prefer not in PREFERENCES:
        raise InputError(f"prefer must be {' or '.join(map(repr, PREFERENCES))}, not {prefer!r}")
    backhaul_bps, compute_cps = capacity.backhaul_bps, capacity.compute_cps

    spectrum, all_reachable = _spectrum_hz_s(demand)
    access_s = math.inf
    if all_reachable:
        access_s = _duration(float(np.add.reduce(spectrum)), capacity.bandwidth_hz)

    curve = TradeOff(demand)
    point = curve.balance(compute_cps, backhaul_bps)
    all_cycles, all_bits = curve.totals(point)
    compute_s, backhaul_s = _duration(all_cycles, compute_cps), _duration(all_bits, backhaul_bps)
    latency_s = max(access_s, compute_s, backhaul_s)

    if latency_s < math.inf:
        if prefer == "fewest_satellite_bits":
            point = max(point, curve.spending(compute_cps * latency_s))
        elif latency_s == access_s:
            point = min(point, curve.shrinking_to(backhaul_bps * latency_s))
    eta = curve.eta(point)
    cycles, bits = curve.user_cycles(eta), curve.user_satellite_bits(eta)

    bandwidth_hz = _shares(spectrum, capacity.bandwidth_hz, latency_s)
    return Plan(
        latency_s=latency_s,
        bottleneck=_bottleneck(access_s, compute_s, backhaul_s),
        bandwidth_hz=bandwidth_hz,
        access_bps=bandwidth_hz * demand.spectral_efficiency,
        backhaul_bps=_shares(bits, backhaul_bps, latency_s),
        compute_cps=_shares(cycles, compute_cps, latency_s),
        eta=eta,
    )


def _spectrum_hz_s(demand: Demand) -> tuple[Floats, bool]:
    """D/r of each user (0 on a dead link), and whether all the data has a live link."""
    data, efficiency = demand.data_bits, demand.spectral_efficiency
    live = efficiency * _ENDLESS_HZ_S > data
    if np.count_nonzero(live) == len(live):
        return data / efficiency, True
    return np.divide(data, efficiency, out=np.zeros(len(data)), where=live), not data[~live].any()


def _duration(work: float, rate: float) -> float:
    """No work takes no time, even on no resource."""
    if not work:
        return 0.0
    return work / rate if rate else math.inf


def _shares(work: Floats, capacity: float, latency_s: float) -> Floats:
    """The rates that finish `work` at `latency_s`, within `capacity` however they are summed."""
    total = float(np.add.reduce(work))
    if not total:
        return np.zeros(len(work))
    needed = min(capacity, total / latency_s) if 0 < latency_s < math.inf else capacity
    rounding = 4 * (len(work) - 1) * sys.float_info.epsilon
    return work / total * min(needed, capacity * (1 - rounding))


def _bottleneck(access_s: float, compute_s: float, backhaul_s: float) -> str:
    if access_s >= max(compute_s, backhaul_s):
        return "access" if access_s else "none"
    if math.isclose(compute_s, backhaul_s, rel_tol=1e-9):
        return "compute+backhaul"
    return "compute" if compute_s > backhaul_s else "backhaul"
