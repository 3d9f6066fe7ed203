"""The least of each resource that meets a deadline, with the other two as given.

Each answer is infinite if no amount will do. `prefer` matters only between priority tiers, where
it decides what a higher tier leaves to a lower one.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from itertools import pairwise

from eih_agent.planning.arithmetic import duration_s, quiet
from eih_agent.planning.optimum import orchestrate
from eih_agent.planning.problem import LARGEST, Capacity, Demand
from eih_agent.planning.search import least_passing
from eih_agent.planning.tiers import split_tiers
from eih_agent.planning.tradeoff import START, TradeOff
from eih_agent.planning.uplink import uplink, usable_hz

RESOURCES = ("compute_cps", "bandwidth_hz", "backhaul_bps")

# A deadline that is exactly the limit must not be lost to rounding.
_SLACK = 1 + 1e-9
_TIERS_TOLERANCE = 1e-6


def meets(latency_s: float, deadline_s: float) -> bool:
    return latency_s <= deadline_s * _SLACK


def least(
    resource: str,
    capacity: Capacity,
    demand: Demand,
    deadline_s: float,
    prefer: str = "fewest_cycles",
) -> float:
    """`resource` is any of RESOURCES."""
    if not (demand.data_bits + demand.held_bits).any():
        return 0.0
    if not deadline_s > 0:
        return math.inf
    deadline_s = min(deadline_s, LARGEST)
    if split_tiers(demand):
        return _least_for_tiers(resource, capacity, demand, deadline_s, prefer)
    with quiet():
        amount = _CLOSED_FORMS[resource](capacity, demand, deadline_s)
    return amount if amount <= LARGEST else math.inf


def latency_with(capacity: Capacity, demand: Demand, prefer: str, **amounts: float) -> float:
    """The latency with other amounts of some resources, which may be infinite."""
    amounts = {resource: min(amount, LARGEST) for resource, amount in amounts.items()}
    return orchestrate(replace(capacity, **amounts), demand, prefer=prefer).latency_s


def limit(capacity: Capacity, demand: Demand, prefer: str) -> tuple[float, float]:
    """The paper's T_lim, the latency with unlimited compute, and F_lim, which is enough for it."""
    tiered = bool(split_tiers(demand))
    latency_s = min(
        latency_with(capacity, demand, prefer, compute_cps=amount)
        for amount in (_ladder(capacity.compute_cps) if tiered else [LARGEST])
    )
    if not 0 < latency_s < math.inf:
        return latency_s, latency_s
    if tiered:
        return latency_s, least("compute_cps", capacity, demand, latency_s, prefer)
    with quiet():
        return latency_s, TradeOff(demand).within(latency_s).cycles.item(-1) / latency_s


def floors_s(capacity: Capacity, demand: Demand) -> dict[str, float]:
    """The latency that each limit imposes by itself, however fast the processor."""
    curve = TradeOff(demand)
    with quiet():
        return {
            "bandwidth_hz": _access_s(capacity, demand, 0.0),
            "user_links": _access_s(replace(capacity, bandwidth_hz=LARGEST), demand, 0.0),
            "backhaul_bps": duration_s(curve.satellite_bits.item(-1), capacity.backhaul_bps),
            "max_compute_cps": curve.time_s(LARGEST, capacity.backhaul_bps),
        }


def _bandwidth_hz(capacity: Capacity, demand: Demand, deadline_s: float) -> float:
    pipe_s = TradeOff(demand).time_s(capacity.compute_cps, capacity.backhaul_bps)
    link = uplink(demand, LARGEST, capacity.subchannel_hz)
    if not meets(max(pipe_s, link.time_s(deadline_s)), deadline_s):
        return math.inf
    return link.least_band_hz(deadline_s)


def _backhaul_bps(capacity: Capacity, demand: Demand, deadline_s: float) -> float:
    curve = TradeOff(demand).within(deadline_s)
    pinned_s, _ = curve.durations_s(START, capacity.compute_cps, 0.0)
    others_s = max(pinned_s, curve.capped_s(START), _access_s(capacity, demand, deadline_s))
    if not meets(others_s, deadline_s):
        return math.inf
    _, bits = curve.totals(curve.spending(capacity.compute_cps * deadline_s))
    return bits / deadline_s


def _compute_cps(capacity: Capacity, demand: Demand, deadline_s: float) -> float:
    curve = TradeOff(demand)
    pipe_s = curve.time_s(LARGEST, capacity.backhaul_bps)
    if not meets(max(pipe_s, _access_s(capacity, demand, deadline_s)), deadline_s):
        return math.inf
    curve = curve.within(max(pipe_s, deadline_s))
    cycles, bits = curve.totals(curve.spending(curve.cycles.item(0)))
    if not meets(duration_s(bits, capacity.backhaul_bps), deadline_s):
        cycles, _ = curve.totals(curve.shrinking_to(capacity.backhaul_bps * deadline_s))
    return cycles / deadline_s


_CLOSED_FORMS: dict[str, Callable[[Capacity, Demand, float], float]] = {
    "bandwidth_hz": _bandwidth_hz,
    "backhaul_bps": _backhaul_bps,
    "compute_cps": _compute_cps,
}


def _access_s(capacity: Capacity, demand: Demand, enough_s: float) -> float:
    band_hz = usable_hz(capacity.bandwidth_hz, capacity.subchannel_hz)
    return uplink(demand, band_hz, capacity.subchannel_hz).time_s(enough_s)


def _least_for_tiers(
    resource: str, capacity: Capacity, demand: Demand, deadline_s: float, prefer: str
) -> float:
    """Tiers have no closed form, so this searches over whole plans."""
    step = capacity.subchannel_hz if resource == "bandwidth_hz" else None

    @cache
    def excess(amount: float) -> float:
        latency_s = latency_with(capacity, demand, prefer, **{resource: amount})
        return 1 - deadline_s * _SLACK / latency_s if latency_s else -math.inf

    rungs = pairwise([0.0, *_ladder(getattr(capacity, resource))])
    if (bracket := next((pair for pair in rungs if excess(pair[1]) <= 0), None)) is None:
        return math.inf
    low, high = bracket
    if not step:
        return least_passing(excess, low, high, _TIERS_TOLERANCE)
    # Each count of subchannels is planned once, however often the search lands on it.
    found = least_passing(lambda hertz: excess(usable_hz(hertz, step)), low, high, _TIERS_TOLERANCE)
    return usable_hz(found, step)


def _ladder(amount: float) -> Iterator[float]:
    """From `amount` to no limit, in at most nine rungs.

    The top alone would not do: with more of a resource, a higher tier may take what a lower one
    could have used better.
    """
    growth = 2.0
    while amount < LARGEST:
        yield amount
        amount, growth = max(amount, 1.0) * growth, growth * growth
    yield LARGEST
