"""The `[traces]` table: logs that stand in for a channel or a satellite link."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from eih_agent.settings.fields import Choice, FilePath, Place, Quantity, Text

if TYPE_CHECKING:
    from eih_agent.settings.trace_reader import Trace


class _ColumnName(Text):
    """A name, or a place counted from 1."""

    def read(self, value: object, place: Place) -> str:
        return super().read(str(value) if type(value) is int else value, place)


_COLUMN = _ColumnName("a column's name or place")
_ANY_NUMBER = Quantity("", least=-1e18)


@dataclass(frozen=True)
class Traces:
    channel: Annotated[Path | None, FilePath()] = None
    backhaul: Annotated[Path | None, FilePath()] = None
    snr_column: Annotated[str | None, _COLUMN] = None
    user_column: Annotated[str | None, _COLUMN] = None
    backhaul_column: Annotated[str | None, _COLUMN] = None
    time_column: Annotated[str | None, _COLUMN] = None  # of both files
    backhaul_time_column: Annotated[str | None, _COLUMN] = None  # where the two differ
    time_unit: Annotated[str | None, Choice("ns", "us", "ms", "s", "min", "h")] = None
    backhaul_unit: Annotated[str | None, Choice("bit/s", "kbit/s", "Mbit/s", "B/s", "kB/s")] = None
    snr_ignore_value: Annotated[float | None, _ANY_NUMBER] = None
    backhaul_ignore_value: Annotated[float | None, _ANY_NUMBER] = None

    # The daemon never reads a trace, so the log reader is loaded only here.
    @cached_property
    def channel_rows(self) -> dict[str, "Trace"]:
        from eih_agent.settings.trace_reader import read_channel_trace

        return read_channel_trace(self.channel, self) if self.channel else {}

    def channel_rows_for(self, users: set[str]) -> dict[str, "Trace"]:
        if self.channel and (strangers := sorted(self.channel_rows.keys() - users)):
            from eih_agent.settings.trace_reader import warn_of_strangers

            warn_of_strangers(self.channel, strangers)
        return self.channel_rows

    @cached_property
    def backhaul_rows(self) -> "Trace | None":
        from eih_agent.settings.trace_reader import read_backhaul_trace

        return read_backhaul_trace(self.backhaul, self) if self.backhaul else None
