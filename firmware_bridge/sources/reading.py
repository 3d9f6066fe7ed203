"""What every format's reader gives: readings, and an account of what it left out."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import structlog

from firmware_bridge.logs.times import Clock
from firmware_bridge.protocol import Channel, Platform

TOO_LONG = "overlong line"


class SourceError(ValueError):
    """An input cannot be read as asked. The message says why; the caller adds its name."""


class Reading(NamedTuple):
    time_s: float | None  # on the input's own clock, if it has one
    report: Channel | Platform  # a channel report names devices, not yet users


@dataclass
class Account:
    skipped: Counter[str] = field(default_factory=Counter)  # by reason, from a fixed set
    warnings: list[str] = field(default_factory=list)
    recognised: bool = False  # whether anything was in the expected format
    following: str | None = None  # the sender that was chosen among several
    if_silent: str = ""  # what to try when nothing comes
    live: bool = False

    def warn(self, text: str) -> None:
        """Once. A live source may never end, so it also says so at once."""
        if text not in self.warnings:
            self.warnings.append(text)
            if self.live:
                structlog.get_logger().warning("source_warning", text=text)

    def skip(self, reason: str) -> None:
        self.skipped[reason] += 1


class Times:
    """The times in a tool's output: JSON values, and the `[time]` that a logger puts first."""

    def __init__(self) -> None:
        self._clock = Clock("")

    def first(self, *values: object) -> float | None:
        """The first of these that is a time, in seconds."""
        for value in values:
            if isinstance(value, str | float) and (time_s := self._clock.read(str(value))):
                return time_s
        return None

    def of_line(self, line: str) -> float | None:
        stamp, bracket, _ = line.lstrip().partition("]")
        return self._clock.read(stamp[1:].strip()) if bracket and stamp[:1] == "[" else None
