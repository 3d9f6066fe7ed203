"""What the drivers have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from firmware_bridge.protocol import Report, Schedule

# Given one of these, a driver passes it each action as a line of text, and touches nothing.
Show = Callable[[str], None]


class DriverError(OSError):
    """The hardware cannot be taken over, or cannot do what a schedule asks."""


class Driver(ABC):
    roles: Sequence[str]
    interval_s: float  # between calls of `tend`

    @abstractmethod
    def start(self) -> None:
        """Take over the hardware, and whatever a killed driver left on it."""

    @abstractmethod
    def apply(self, schedule: Schedule) -> None:
        """Put the schedule in force, or raise an error that says why not."""

    @abstractmethod
    def tend(self) -> list[Report]:
        """Do the work between schedules, and return what the agent should hear."""

    @abstractmethod
    def stop(self) -> None:
        """Undo this driver's changes. Safe after a `start` that failed."""

    def fileno(self) -> int | None:
        """A descriptor that is readable when `tend` should be called early."""
        return None
