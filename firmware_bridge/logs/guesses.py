"""Checks a guessed column against its contents, and says what may have been guessed wrong."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

from firmware_bridge.logs.cells import quoted
from firmware_bridge.logs.columns import DATE, Column, words
from firmware_bridge.logs.times import Clock

Rows = Sequence[Sequence[str]]

_OF_A_NETWORK = re.compile(r"cell ?id|eci|pci|lac|tac|operator ?name|network ?tech")
_AN_IDENTITY = re.compile(
    r"(?!.*(?:cell|gateway|gw|channel|beam|msg|message|packet))"
    r"(?:.* )?(?:\w*id|name|addr|address|mac|eui|serial|call ?sign|tag|label|origin|src|tx|ip)"
)
_LEAST_ROWS = 4


def cell_at(cells: Sequence[str], place: int | None) -> str:
    return cells[place] if place is not None and place < len(cells) else ""


def check_time(
    column: Column, place: int | None, header: Sequence[str], rows: Rows
) -> tuple[int | None, str]:
    """The place of the times, if there are any, and a warning."""
    if place is None or column.name is not None or not rows:
        return place, ""
    name = quoted(header[place])
    if not any(re.search(r"\d", cell_at(row, place)) for row in rows):
        if any("?" in cell_at(row, place) for row in rows) or len(rows) > 1:
            return None, f"{name} holds no times"
        return place, ""
    span_s, steps_back = _span(place, header, rows)
    for rival in sorted(set(column.all_that_fit(header)) - {place, *DATE.candidates(header)}):
        rival_s, _ = _span(rival, header, rows)
        if rival_s and abs(rival_s - span_s) > 1 + span_s / 10:
            other = quoted(header[rival])
            return place, f"took the times from {name}, and {other} disagrees; {column.advice}"
    if steps_back and re.search("uptime|boot|millis", words(header[place])):
        return place, f"{name} starts again, so rows of different runs are mixed"
    return place, ""


def check_user(
    column: Column, place: int | None, time: int | None, header: Sequence[str], rows: Rows
) -> tuple[int | None, str]:
    """The place of the users' ids, if there are any, and a warning."""
    if column.name is not None or not column.usual:
        return place, ""
    if place is None:
        for at, name in enumerate(header):
            if _AN_IDENTITY.fullmatch(words(name)) and _takes_turns([cell_at(r, at) for r in rows]):
                return None, (
                    f"took all rows as one user's, but {quoted(name)} may tell users apart; "
                    f"if so, name it with {column.option}"
                )
        return None, ""
    name, ids = words(header[place]), [cell_at(row, place) for row in rows]
    moments = {cell_at(row, time) for row in rows}
    if name in ("node", "station") and any(map(_OF_A_NETWORK.fullmatch, map(words, header))):
        if _takes_turns(ids):
            return place, ""
        reason = "a base station"
    elif name == "id" and all(map(str.isdigit, ids)) and len(ids) >= _LEAST_ROWS:
        if len(set(ids)) < 0.8 * len(ids) or len(moments) < len(ids) / 2:
            return place, ""
        reason = "a count of rows"
    else:
        return place, ""
    return None, (
        f"took {quoted(header[place])} as {reason}, and all rows as one user's; "
        f"if it names users, say so with {column.option}"
    )


class Spread:
    """Watches a column's values for signs that they are not measurements."""

    def __init__(self) -> None:
        self._count = self._zeros = self._near_zero = 0
        self._least, self._most = math.inf, -math.inf

    def add(self, value: float) -> None:
        self._count += 1
        self._zeros += value == 0
        self._near_zero += 0 < abs(value) <= 2
        self._least, self._most = min(self._least, value), max(self._most, value)

    def doubt(self, name: str, column: Column, is_level: bool) -> str:
        if is_level and self._least == self._most and self._count >= (10 if self._most else 3):
            return f"{quoted(name)} never moves from {self._most:g}; the radio may not measure it"
        # A signal that is really 0 dB so often is also often near it.
        if self._zeros >= max(3, self._count / 10, 2 * self._near_zero):
            return (
                f"{self._zeros:,} of {self._count:,} values in {quoted(name)} are exactly 0; if "
                f"that means idle or not measured, leave them out with {column.ignore_option} 0"
            )
        return ""


def _span(place: int, header: Sequence[str], rows: Rows) -> tuple[float, bool]:
    cells = [cell_at(row, place) for row in rows]
    times = [t for t in map(Clock(header[place], cells).read, cells) if t is not None]
    return max(times, default=0) - min(times, default=0), any(b < a for a, b in pairwise(times))


def _takes_turns(ids: Sequence[str]) -> bool:
    """Users' rows are interleaved, where a cell or a base station holds for a stretch."""
    changes = sum(a != b for a, b in pairwise(ids))
    return 2 <= len(set(ids)) <= len(ids) / 2 and changes >= max(len(set(ids)), len(ids) / 3)
