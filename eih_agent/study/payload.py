"""Everything that `eih size` says of one topology, and what covers a share of many."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from eih_agent.planning.problem import Capacity, Demand
from eih_agent.planning.sizing import RESOURCES, floors_s, latency_with, least, limit, meets

MORE = 1.1


@dataclass(frozen=True)
class Payload:
    """In every figure, lower is better and infinity means that nothing will do."""

    latency_s: float
    limit_latency_s: float
    limit_compute_cps: float
    least: dict[str, float]  # by resource
    latency_with_more_s: dict[str, float]  # by resource
    floors_s: dict[str, float]  # by cause: a latency that no amount of compute gets under

    @property
    def feasible(self) -> bool:
        return self.least["compute_cps"] < math.inf

    def saving_s(self, resource: str) -> float:
        """Never below 0, since what is added can be left unused."""
        more_s = self.latency_with_more_s[resource]
        return self.latency_s - more_s if more_s < self.latency_s else 0.0

    def ruled_out_by(self, deadline_s: float) -> list[str]:
        if self.feasible:
            return []
        causes = [name for name, time_s in self.floors_s.items() if not meets(time_s, deadline_s)]
        # The second floor of each pair includes the first, so it would add nothing.
        for deeper, shallower in (
            ("user_links", "bandwidth_hz"),
            ("backhaul_bps", "max_compute_cps"),
        ):
            if deeper in causes and shallower in causes:
                causes.remove(shallower)
        return causes or ["priority"]


def size_payload(
    capacity: Capacity, demand: Demand, deadline_s: float, prefer: str, reserve_bps: float = 0.0
) -> Payload:
    """`capacity` leaves out the satellite's `reserve_bps`, and the answers include it."""
    amounts = {name: least(name, capacity, demand, deadline_s, prefer) for name in RESOURCES}
    more = {name: getattr(capacity, name) * MORE for name in RESOURCES}
    if amounts["backhaul_bps"]:
        amounts["backhaul_bps"] += reserve_bps
    if capacity.backhaul_bps:
        more["backhaul_bps"] += reserve_bps * (MORE - 1)
    return Payload(
        latency_with(capacity, demand, prefer),
        *limit(capacity, demand, prefer),
        least=amounts,
        latency_with_more_s={
            name: latency_with(capacity, demand, prefer, **{name: more[name]}) for name in RESOURCES
        },
        floors_s=floors_s(capacity, demand),
    )


def covering(payloads: Sequence[Payload], share: float) -> Payload:
    """Each figure at the lowest value that is enough for `share` of the payloads."""
    rank = max(math.ceil(round(share * len(payloads), 9)), 1) - 1

    def number(field: str) -> float:
        values: list[float] = sorted(getattr(payload, field) for payload in payloads)
        return values[rank]

    def table(field: str) -> dict[str, float]:
        tables = [getattr(payload, field) for payload in payloads]
        return {key: sorted(values[key] for values in tables)[rank] for key in tables[0]}

    return Payload(
        latency_s=number("latency_s"),
        limit_latency_s=number("limit_latency_s"),
        limit_compute_cps=number("limit_compute_cps"),
        least=table("least"),
        latency_with_more_s=table("latency_with_more_s"),
        floors_s=table("floors_s"),
    )
