"""The allocation of least latency: one sort for the paper's hub, and a search for real limits."""

from dataclasses import replace

from eih_agent.errors import InputError
from eih_agent.planning.arithmetic import quiet
from eih_agent.planning.problem import Capacity, Demand, Plan
from eih_agent.planning.single_tier import Optimum
from eih_agent.planning.tiers import plan_tiers, split_tiers
from eih_agent.planning.tradeoff import compute_order
from eih_agent.planning.uplink import usable_hz

__all__ = ["PREFERENCES", "compute_order", "orchestrate"]

PREFERENCES = ("fewest_cycles", "fewest_satellite_bits")


def orchestrate(capacity: Capacity, demand: Demand, *, prefer: str = "fewest_cycles") -> Plan:
    """The plan that gets the last bit off the hub soonest, higher priorities first.

    `prefer` chooses among equally fast plans. If the data can never all leave, the latency is
    infinite and each resource is shared out in proportion to the work that it can do.
    """
    if prefer not in PREFERENCES:
        raise InputError(f"prefer must be {' or '.join(map(repr, PREFERENCES))}, not {prefer!r}")
    if capacity.subchannel_hz is None and demand.is_plain:
        return Optimum(capacity, demand, prefer).plan()
    if capacity.subchannel_hz:
        band_hz = usable_hz(capacity.bandwidth_hz, capacity.subchannel_hz)
        capacity = replace(capacity, bandwidth_hz=band_hz)
    with quiet():
        if tiers := split_tiers(demand):
            return plan_tiers(capacity, demand, tiers, prefer)
        return Optimum(capacity, demand, prefer).plan()
