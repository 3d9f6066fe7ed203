"""The keys of `[traces]` that say how to read its files."""

from dataclasses import dataclass
from typing import Annotated

from eih_agent.settings.fields import Choice, Place, Quantity, Text


class _ColumnName(Text):
    """A name, or a place counted from 1."""

    def read(self, value: object, place: Place) -> str:
        return super().read(str(value) if type(value) is int else value, place)


_COLUMN = _ColumnName("a column's name or place")
_ANY_NUMBER = Quantity("", least=-1e18)


@dataclass(frozen=True, kw_only=True)
class TraceColumns:
    snr_column: Annotated[str | None, _COLUMN] = None
    user_column: Annotated[str | None, _COLUMN] = None
    backhaul_column: Annotated[str | None, _COLUMN] = None
    time_column: Annotated[str | None, _COLUMN] = None  # of both files
    backhaul_time_column: Annotated[str | None, _COLUMN] = None  # where the two differ
    time_unit: Annotated[str | None, Choice("ns", "us", "ms", "s", "min", "h")] = None
    backhaul_unit: Annotated[str | None, Choice("bit/s", "kbit/s", "Mbit/s", "B/s", "kB/s")] = None
    snr_ignore_value: Annotated[float | None, _ANY_NUMBER] = None
    backhaul_ignore_value: Annotated[float | None, _ANY_NUMBER] = None
