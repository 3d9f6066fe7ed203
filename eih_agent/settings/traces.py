"""The `[traces]` table: logs that stand in for a channel or a satellite link."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from eih_agent.settings.fields import FilePath
from eih_agent.settings.trace_columns import TraceColumns

if TYPE_CHECKING:
    from eih_agent.settings.trace_reader import Trace


@dataclass(frozen=True)
class Traces(TraceColumns):
    channel: Annotated[Path | None, FilePath()] = None
    backhaul: Annotated[Path | None, FilePath()] = None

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
