"""What `eih hil` holds a hub to, and the faults that its bench plays."""

from dataclasses import dataclass
from typing import Annotated

from eih_agent.errors import InputError
from eih_agent.settings.fields import Choice, Quantity, Tables
from firmware_bridge.protocol.reports import ROLES

LINK_FAULTS = ("cut", "drop", "repeat", "delay", "malformed")
PROCESS_FAULTS = ("kill", "stop", "freeze")
DURATION = Quantity("s", positive=True, most=1e6)


@dataclass(frozen=True)
class Fault:
    """It holds from `at_s` for `for_s`, in mission time."""

    kind: Annotated[str, Choice(*LINK_FAULTS, *PROCESS_FAULTS)]
    target: Annotated[str, Choice(*ROLES, "agent")]
    at_s: Annotated[float, Quantity("s", most=1e6)]
    for_s: Annotated[float, DURATION]
    probability: Annotated[float, Quantity("", positive=True, most=1)] = 1.0
    delay_s: Annotated[float | None, DURATION] = None

    def __post_init__(self) -> None:
        if (self.kind == "delay") != (self.delay_s is not None):
            raise InputError('kind = "delay" and delay_s go together')
        if self.probability < 1 and self.kind in ("cut", *PROCESS_FAULTS):
            raise InputError(f"probability is for single messages, and so not for {self.kind!r}")

    @property
    def end_s(self) -> float:
        return self.at_s + self.for_s

    @property
    def roles(self) -> set[str]:
        """Whose schedules it can disturb."""
        return set(ROLES) if self.target == "agent" else {self.target}


@dataclass(frozen=True)
class Hil:
    latency_factor: Annotated[float, Quantity("", positive=True, most=1000)] = 1.25
    ack_s: Annotated[float, DURATION] = 0.5
    recovery_s: Annotated[float, DURATION] = 5.0
    first_progress_s: Annotated[float, DURATION] = 2.0
    faults: Annotated[tuple[Fault, ...], Tables(Fault, key="fault", most=100)] = ()

    def __post_init__(self) -> None:
        free_s: dict[str, float] = {}
        for fault in sorted(self.faults, key=lambda fault: fault.at_s):
            if fault.kind in PROCESS_FAULTS:
                if fault.at_s < free_s.get(fault.target, 0.0):
                    raise InputError(
                        f"the {fault.target} process is still out at {fault.at_s:g} s; "
                        f"move that {fault.kind} to {free_s[fault.target]:g} s or later"
                    )
                free_s[fault.target] = fault.end_s
