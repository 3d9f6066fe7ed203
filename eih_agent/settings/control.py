"""The `[control]` table: how the controller decides."""

from dataclasses import dataclass
from typing import Annotated

from eih_agent.errors import InputError
from eih_agent.planning.optimum import PREFERENCES
from eih_agent.settings.fields import Choice, Quantity

POLICIES = ("adaptive", "replan", "once")


@dataclass(frozen=True)
class Control:
    policy: Annotated[str, Choice(*POLICIES)] = "adaptive"
    prefer: Annotated[str, Choice(*PREFERENCES)] = "fewest_cycles"
    tick_s: Annotated[float, Quantity("s", least=0.001, most=3600)] = 1.0
    lease_s: Annotated[float, Quantity("s", positive=True, most=86400)] = 5.0
    memory_s: Annotated[float, Quantity("s", least=0.001, most=1e9)] = 120.0
    silence_s: Annotated[float, Quantity("s", least=0.001, most=1e9)] = 5.0
    deadline_s: Annotated[float | None, Quantity("s", positive=True, most=1e9)] = None
    landing_reserve_s: Annotated[float, Quantity("s", most=86400)] = 0.0
    landing_reserve_fraction: Annotated[float, Quantity("", most=0.9)] = 0.0

    def __post_init__(self) -> None:
        if self.lease_s < 2 * self.tick_s:
            raise InputError(
                f"lease_s ({self.lease_s:g}) must be at least twice tick_s ({self.tick_s:g}), "
                "or one late schedule would send the units to their fallback"
            )
