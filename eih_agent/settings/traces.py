"""The `[traces]` table: logs that stand in for a channel or a satellite link."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from eih_agent.settings.fields import FilePath

if TYPE_CHECKING:
    from eih_agent.settings.trace_reader import Trace


@dataclass(frozen=True)
class Traces:
    channel: Annotated[Path | None, FilePath()] = None
    backhaul: Annotated[Path | None, FilePath()] = None

    # The daemon never reads a trace, so the log reader is loaded only here.
    @cached_property
    def channel_rows(self) -> dict[str, "Trace"]:
        from eih_agent.settings.trace_reader import read_channel_trace

        return read_channel_trace(self.channel) if self.channel else {}

    @cached_property
    def backhaul_rows(self) -> "Trace | None":
        from eih_agent.settings.trace_reader import read_backhaul_trace

        return read_backhaul_trace(self.backhaul) if self.backhaul else None
