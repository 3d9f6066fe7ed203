"""A column of times to seconds. Only differences matter, so the zero is arbitrary."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from itertools import pairwise
from statistics import median

from firmware_bridge.logs.cells import Numbers, quoted
from firmware_bridge.logs.columns import stated_units, words

TIME_UNITS = ("ns", "us", "ms", "s", "min", "h")

_DAY_S = 86400
_LONG_STEP = 20
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_LONGEST_TIME = 80
_MOST_SECONDS = 1e12
_UNIT_S = {
    name: seconds
    for seconds, names in (
        (1e-9, "ns nsec nanoseconds"),
        (1e-6, "us μs usec microseconds"),
        (1e-3, "ms msec millis milliseconds"),
        (1.0, "s sec secs second seconds"),
        (60.0, "min minutes"),
        (3600.0, "h hours"),
    )
    for name in names.split()
}
_UNIT_S_BY_DIGITS = {13: 1e-3, 16: 1e-6, 19: 1e-9}  # of a time since 1970
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONE_HOURS = {
    **{"wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_DATE = (
    r"\d{4}[-/.:]\d\d?[-/.:]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|(?:19|20)\d{6}"
    r"|(?:\d{4}|\d\d?)[-/. ]*[a-z]{3,9}[-/., ]*(?:\d{4}|\d\d?)(?!\d*:\d\d(?::\d\d)?(?![\d:]))"
    r"|[a-z]{3,9}[-/. ]+\d\d?(?:[-/, ]+\d{4})?|\d\d?[-/. ]*[a-z]{3,9}(?:[-/ ]\d{4})?"
)
_MOMENT = re.compile(
    rf"{_WEEKDAY}(?:(?P<date>{_DATE})(?:$|[-t_,:@ ]*))?"
    r"(?:(?P<hour>\d{1,3}?)(?P<mark>(?(date)[-:._]?|[:.]))(?P<minute>[0-5]\d)"
    r"(?:(?P=mark)(?P<second>[0-5]\d|60))?(?:[.,:](?P<fraction>\d+))?"
    r" *(?:(?P<half>[ap])\.?m\.?)? *(?P<zone>[a-z]{1,4})? *"
    r"(?:(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?(?: [a-z]{3,4})?)?"
    r"(?: (?P<year>\d{4}))?)?",
    re.ASCII,
)
_DOTTED_CLOCK = re.compile(r"\d\d?\.\d\d\.\d\d(?:[.,]\d+)?")  # 12.07.05 could also be a date
_COMPACT = re.compile(r"20\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d(?:\.\d+)?", re.ASCII)


class Clock:
    """Reads one column's times in the file's order, which settles what one cell leaves open."""

    def __init__(self, name: str, preview: Sequence[str] = (), unit_option: str = "") -> None:
        self._numbers = Numbers(preview)
        units = (_UNIT_S.get(unit.lower()) for unit in stated_units(name))
        self._unit_s = next(filter(None, units), None)
        self._named_date = re.search("date|datum", words(name)) is not None
        self._doubt = ""
        self._last_s: float | None = None
        self._last_date, self._day = "", 0
        self._last_readings: dict[str, int] = {}
        self._order = ""  # "day" or "month" first, once a date has shown which
        if self._unit_s is None and self._counts_days(preview):
            self._unit_s = _DAY_S
            self._doubt = f"took the numbers in {quoted(name)} as a spreadsheet's days"
        elif self._unit_s is None and unit_option and (step := self._long_step(preview)):
            self._doubt = (
                f"took the numbers in {quoted(name)} as seconds, which puts rows {step:g} s "
                f"apart; if that is wrong, give their unit, as in {unit_option} ms"
            )

    @property
    def doubt(self) -> str:
        """What had to be guessed, if anything."""
        if cell := self._numbers.doubtful:
            return f"took the comma in times such as {quoted(cell)} as a decimal mark"
        return self._doubt

    def read(self, cell: str) -> float | None:
        dated = ":" in cell or (self._unit_s is None and _COMPACT.fullmatch(cell))
        if not dated and (found := self._numbers.read(cell)):
            return self._from_number(*found)
        if len(cell) > _LONGEST_TIME:
            return None
        text = unicodedata.normalize("NFKC", cell).replace("−", "-").lower().strip("[]' ")
        if not self._named_date and _DOTTED_CLOCK.fullmatch(text):
            text = text.replace(".", ":")
        match = _MOMENT.fullmatch(text)
        return self._from_moment(match) if match and (match["date"] or match["hour"]) else None

    def _long_step(self, preview: Sequence[str]) -> float | None:
        """The usual step of bare numbers, if it would suit milliseconds better than seconds."""
        numbers = (self._numbers.read(cell) for cell in preview if ":" not in cell)
        values = sorted({found[0] for found in numbers if found and not found[1]})
        if len(values) < 3 or len(f"{values[0]:.0f}") in (10, 14, *_UNIT_S_BY_DIGITS):
            return None  # These lengths are dates and times since 1970.
        step = median(later - earlier for earlier, later in pairwise(values))
        return step if step >= _LONG_STEP else None

    def _counts_days(self, preview: Sequence[str]) -> bool:
        """Spreadsheets count days from 1900: about 45000, in steps far below a millisecond's."""
        values = sorted({found[0] for cell in preview if (found := self._numbers.read(cell))})
        if not values or values[0] < 36526 or values[-1] > 73050:  # the years 2000 to 2099
            return False
        steps = [later - earlier for earlier, later in pairwise(values)]
        return self._named_date or (bool(steps) and sorted(steps)[len(steps) // 2] < 9e-4)

    def _from_number(self, value: float, unit: str) -> float | None:
        if unit:
            unit_s = _UNIT_S.get(unit.lower())
        else:
            unit_s = self._unit_s or _UNIT_S_BY_DIGITS.get(len(f"{value:.0f}"), 1.0)
        return value * unit_s if unit_s and abs(value * unit_s) < _MOST_SECONDS else None

    def _from_moment(self, match: re.Match[str]) -> float | None:
        hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
        if (match["half"] and hour > 12) or (match["date"] and hour > 24):
            return None
        if match["half"]:
            hour = hour % 12 + (12 if match["half"] == "p" else 0)
        seconds, cycle_s = hour * 3600.0 + minute * 60 + int(match["second"] or 0), _DAY_S
        if match["fraction"] and not match["second"]:  # 03:45.2, as Excel shortens a time
            seconds, cycle_s = seconds / 60, 3600
        seconds += float(f"0.{match['fraction'] or 0}")
        if match["sign"]:
            offset_s = int(match["zone_hour"]) * 3600 + int(match["zone_minute"] or 0) * 60
            seconds -= offset_s if match["sign"] == "+" else -offset_s
        else:
            seconds -= _ZONE_HOURS.get(match["zone"], 0) * 3600
        if match["date"]:
            if not self._turn_to(f"{match['date']} {match['year'] or ''}"):
                return None
            seconds += self._day * _DAY_S
        elif self._last_s is not None:  # Past midnight: take the day that lies nearest.
            seconds += cycle_s * round((self._last_s - seconds) / cycle_s)
        self._last_s = seconds
        return seconds

    def _turn_to(self, text: str) -> bool:
        """Move `_day` to a date. If 01/02 could be either, the shorter step is the likelier."""
        if text == self._last_date:
            return True
        if not (readings := _readings(text)):
            return False
        if len(readings) == 1 and "plain" not in readings:
            (self._order,) = readings
        before = self._last_readings
        steps = {order: day - before[order] for order, day in readings.items() if order in before}
        if not steps:
            self._day = readings.get(self._order, next(iter(readings.values())))
        else:
            order = self._order if self._order in steps else min(steps, key=lambda o: abs(steps[o]))
            if not self._order and len(set(steps.values())) > 1 and abs(steps[order]) > 1:
                self._doubt = (
                    f"took dates such as {quoted(text.strip())} as {order} first; "
                    "write them as YYYY-MM-DD if that is wrong"
                )
            self._day += steps[order]
        self._last_date, self._last_readings = text, readings
        return True


def _readings(text: str) -> dict[str, int]:
    """A date's day since 1970, for each order of day and month in which it exists."""
    digits = re.findall(r"\d+", text)
    numbers = [int(part) for part in digits]
    if name := re.search(r"[a-z]{3}", text):
        if name[0] not in _MONTHS:
            return {}
        # A date with no year is put in a leap year, where every day exists.
        day, year, *_ = numbers[::-1] if len(digits[0]) == 4 and digits[1:] else (*numbers, 2000)
        orders = {"plain": (year, _MONTHS.index(name[0]) + 1, day)}
    elif len(digits[0]) == 8:
        orders = {"plain": (numbers[0] // 10000, numbers[0] // 100 % 100, numbers[0] % 100)}
    elif len(digits[0]) == 4:
        orders = {"plain": (numbers[0], numbers[1], numbers[2])}
    else:
        first, second, year = numbers[:3]
        orders = {"day": (year, second, first), "month": (year, first, second)}
    readings = {}
    for order, (year, month, day) in orders.items():
        with suppress(ValueError):
            full_year = year + 2000 if year < 100 else year
            readings[order] = date(full_year, month, day).toordinal() - _EPOCH_DAY
    return readings
