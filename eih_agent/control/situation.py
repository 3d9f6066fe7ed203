"""What a policy is given, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass

from eih_agent.control.ledger import Backlog
from eih_agent.estimation.ratio import Mask
from eih_agent.planning.problem import Capacity, Demand, Floats
from eih_agent.settings.control import Control


@dataclass(frozen=True, slots=True, eq=False)
class Situation:
    """`demand` holds mean efficiencies, and nothing that is paused or behind a dead link."""

    control: Control
    capacity: Capacity
    demand: Demand
    backlog: Backlog  # without the paused
    forecast: Floats  # each user's efficiency in the next moment
    swing: Floats  # the standard deviation of that forecast over time
    doubted: Mask  # may be asleep, parked or not
    priority: Floats
    parked: Mask
    paused: Mask
    unmeasured: Mask  # ρ and ζ rest on too little evidence
    stored_bits: float
    satellite_down: bool


@dataclass(slots=True, eq=False)
class Shares:
    """Floors and lending orders, with the optimum that they started from."""

    latency_s: float
    bottleneck: str
    bandwidth_hz: Floats
    backhaul_bps: Floats
    compute_cps: Floats
    eta: Floats
    lend_bandwidth: Sequence[int] = ()
    lend_backhaul: Sequence[int] = ()
    lend_compute: Sequence[int] = ()
    weights: Floats | None = None
