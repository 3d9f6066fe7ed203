"""What one cell holds: a number in any usual spelling, a mark for no value, or neither."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MISSING = re.compile(
    r"[-–—−?*._/]*|n[./]?[ad]\.?|[+-]?nan|<na>|nat|null|none|nil|\\n|missing|unknown|no data"
    r"|#[a-z/0]+[!?]?",  # a spreadsheet's errors, such as #N/A and #DIV/0!
    re.IGNORECASE,
)
_DASHES = str.maketrans("−–—‐‑’", "-----'")
_NUMBER = re.compile(
    r"'?(?P<open>\()?(?P<sign>[+-]?) ?(?P<digits>[.,]?[0-9](?:[0-9.,']| (?=[0-9]{3}))*+)"
    r"(?P<exponent>[eE][+-]?[0-9]+)?(?(open)\)|(?P<minus>-?)) ?(?P<unit>%|[A-Za-zμ][A-Za-z/]*)?"
)
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,' ])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]*)?")
_EITHER_WAY = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_LONGEST_NUMBER = 64


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def quoted(text: str) -> str:
    """Outside text, short and safe enough for a message."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def is_clock(cell: str) -> bool:
    return re.search(r"(?<![\w:])(?:\d+T)?\d\d?:\d\d:\d\d(?!:\w\w:)", cell) is not None


def is_number(cell: str) -> bool:
    return Numbers().read(cell) is not None


class Numbers:
    """Reads one column's numbers. Cells such as 0,5 settle whether its 1,234 is above 1000.

    In a `small` column, such as one of decibels, it never is.
    """

    def __init__(self, preview: Iterable[str] = (), small: bool = False) -> None:
        self._small = small
        self._decimal_mark = ""
        self.doubtful = ""  # a cell whose comma was taken as decimal without proof
        for cell in preview:
            self._read_spelling(cell)
        self.doubtful = ""

    def read(self, cell: str) -> tuple[float, str] | None:
        """A finite number and the unit written after it, if that is what the cell holds."""
        if self._decimal_mark != "," and "_" not in cell:
            try:
                value = float(cell)
            except ValueError:
                pass
            else:
                return (value, "") if math.isfinite(value) else None
        return self._read_spelling(cell)

    def _read_spelling(self, cell: str) -> tuple[float, str] | None:
        if len(cell) > _LONGEST_NUMBER:
            return None
        if not cell.isascii():
            cell = unicodedata.normalize("NFKC", cell).translate(_DASHES)
        if not (match := _NUMBER.fullmatch(cell)):
            return None
        digits = match["digits"]
        if _EITHER_WAY.fullmatch(digits):
            mark = digits[-4] if self._small else self._decimal_mark or digits[-4]
            if not (self._small or self._decimal_mark) and mark == ",":
                self.doubtful = cell
            digits = digits if mark in digits else digits.replace(digits[-4], "")
        elif grouped := _GROUPED.fullmatch(digits):
            digits = digits.replace(grouped[1], "")
            mark = grouped[2] or {",": ".", ".": ","}.get(grouped[1], self._decimal_mark)
        else:
            mark = "," if "," in digits else "." if "." in digits else self._decimal_mark
        try:
            value = float(digits.replace(",", ".") + (match["exponent"] or ""))
        except ValueError:
            return None
        if not _EITHER_WAY.fullmatch(match["digits"]):
            self._decimal_mark = mark
        negative = match["open"] or match["minus"] or match["sign"] == "-"
        return (-value if negative else value, match["unit"] or "") if value < math.inf else None
