"""Lines of text to a header and rows of cells. The separator and the header are found together."""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import dropwhile, islice, takewhile
from typing import NamedTuple

from firmware_bridge.logs import LogError
from firmware_bridge.logs.cells import is_clock, is_missing, is_number, quoted
from firmware_bridge.logs.columns import Column, words
from firmware_bridge.logs.formats import text_format

HEAD_LINES = 500  # the header must lie within these
LIVE_HEAD_LINES = 50

_WITNESSES = 40  # the lines below a header that speak for or against it
_MOST_LINES_IN_A_CELL = 20
_GAPS, _SPACES = "  ", " "
# Of separators that fit equally well, the first wins: commas and spaces also occur inside cells.
_SEPARATORS = ("\t", ";", "|", ",", _GAPS, _SPACES)
_EXCEL_HINT = re.compile(r'"?sep=([^\w\n"])"?[,;\t]*\s*', re.IGNORECASE)
_COMMENT_MARK = re.compile(r"\s*(?:#+|//|%)\s*")
_CELL_BETWEEN_SPACES = re.compile(r'"[^"]*"|\S+(?: +[(\[][^\d()\[\]]*[)\]]| +(?:dBm?|[AP]M)\b)?')
_DIGIT_FIRST = re.compile(r"\W{0,2}\d")


class Row(NamedTuple):
    line: int
    cells: list[str]
    ended: bool  # False for a last line with no line end, which may have been cut short


class _Header(NamedTuple):
    score: tuple[float, ...]
    line: int
    names: list[str]
    separator: str


class Table:
    """The table whose header best fits `columns`. The first of them is the one it must have.

    A `live` table never waits for a line beyond the row that it is about to give. So it settles
    on a header at the first row that fits, and a quoted cell cannot hold a line break.
    """

    def __init__(self, lines: Iterable[str], columns: Sequence[Column], live: bool = False) -> None:
        self._lines = enumerate(lines, 1)
        self._live = live
        self._ahead = deque(
            _to_first_row(self._lines, columns) if live else islice(self._lines, HEAD_LINES)
        )
        head = [(number, line) for number, line in self._ahead if line.strip()]
        if not head:
            raise LogError("the file is empty")
        known = text_format("".join(line for _, line in head))
        if re.match(r'\s*(?:\[\s*)?\{\s*(?:"|$)|\s*\[\s*$|\s*<[?!a-z]\w+[ >]', head[0][1]):
            raise LogError(f"this is {known or 'JSON, XML or HTML'}, not a table; export it as CSV")
        hint = _EXCEL_HINT.fullmatch(head[0][1])
        separators = (hint[1], *_SEPARATORS) if hint else _SEPARATORS
        best = _header(head, separators, columns)
        if known and not (best and best.score[1] and best.score[2]):
            raise LogError(f"this looks like {known}; it has no column for the {columns[0].what}")
        if best is None or not (best.score[0] or best.score[1]):
            raise LogError(
                f"no header with a column for the {columns[0].what}: line {head[0][0]} is "
                f"{quoted(head[0][1].strip())}; a line of column names must stand above the rows, "
                f"within the first {LIVE_HEAD_LINES if live else HEAD_LINES} lines; or else give "
                f"the column's place, counted from 1, with {columns[0].option}"
            )
        _, self.header_line, self.header, self.separator = best
        self.ignored_lines = sum(number < self.header_line for number, _ in head)
        for _ in range(self.header_line):
            self._ahead.popleft()
        rows = (self._split(line) for _, line in self._ahead if not _COMMENT_MARK.match(line))
        self.preview = [cells for cells in rows if _holds_data(cells)]
        widths = Counter(map(len, self.preview)).most_common(1)
        self.usual_width = widths[0][0] if widths else len(self.header)

    @property
    def keeps_empty_cells(self) -> bool:
        """Between spaces an empty cell vanishes, and those after it move left."""
        return self.separator not in (_GAPS, _SPACES)

    def __iter__(self) -> Iterator[Row]:
        """The rows below the header, without blank lines and comments."""
        while entry := self._ahead.popleft() if self._ahead else next(self._lines, None):
            number, line = entry
            cells = self._split(line)
            if not any(cells):
                continue
            if line.lstrip().startswith(("#", "//", "%")) and not self._is_row(line, cells):
                self.ignored_lines += 1
                continue
            if line.count('"') % 2 and self.keeps_empty_cells and not self._live:
                cells = self._finish_quoted(line) or cells
            yield Row(number, cells, line.endswith("\n"))

    def _is_row(self, line: str, cells: list[str]) -> bool:
        """Whether a line that starts like a comment starts with a cell such as #3 or #N/A."""
        return len(cells) == len(self.header) and re.match(r"#\w", line) is not None

    def _split(self, line: str) -> list[str]:
        return _split(line, self.separator, len(self.header))

    def _finish_quoted(self, line: str) -> list[str] | None:
        """A row with line breaks in a quoted cell. A stray quote must not swallow good rows."""
        self._ahead.extend(islice(self._lines, max(0, _MOST_LINES_IN_A_CELL - len(self._ahead))))
        lines = [line, *(text for _, text in islice(self._ahead, _MOST_LINES_IN_A_CELL))]
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=True)
        try:
            cells = next(reader)
        except csv.Error:
            return None
        if len(cells) != len(self.header):
            return None
        for _ in range(reader.line_num - 1):
            self._ahead.popleft()
        return [cell.strip() for cell in cells]


def _split(line: str, separator: str, width: int = 0) -> list[str]:
    if separator == _GAPS:
        return [cell.strip('"') for cell in re.split(r"\s{2,}|\t", line.strip())]
    if separator == _SPACES:
        cells = [cell.strip('"') for cell in _CELL_BETWEEN_SPACES.findall(line)]
        if len(cells) == width + 1:  # A date and its time may be one cell.
            clock = next((at for at in range(1, len(cells)) if ":" in cells[at][1:3]), 0)
            if clock and _DIGIT_FIRST.match(cells[clock - 1]):
                cells[clock - 1 : clock + 1] = [f"{cells[clock - 1]} {cells[clock]}"]
        return cells
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return list(map(str.strip, cells))


def filled_width(cells: Sequence[str]) -> int:
    """A row's width without the empty cells at its end."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def _holds_data(cells: list[str]) -> bool:
    if len(cells) == 1:
        return is_number(cells[0])
    return any(map(_DIGIT_FIRST.match, filter(None, cells)))


def _to_first_row(
    lines: Iterator[tuple[int, str]], columns: Sequence[Column]
) -> Iterator[tuple[int, str]]:
    """Lines, until one lines up under a header that has the wanted column."""
    head = []
    for number, line in islice(lines, LIVE_HEAD_LINES):
        yield number, line
        if line.strip():
            head.append((number, line))
            best = _header(head, _SEPARATORS, columns)
            if best and all(best.score[1:4]):
                return


def _header(
    head: list[tuple[int, str]], separators: Sequence[str], columns: Sequence[Column]
) -> _Header | None:
    """The file's own header, or one made up for a file whose column was given by its place."""
    best, place = _likeliest_header(head, separators, columns), columns[0].place
    if place is None or (best and all(best.score[1:3]) and not _number_at(best.names, place)):
        return best
    for separator in (each for each in separators if each != _GAPS):
        split = ((n, _split(line, separator)) for n, line in head if not _COMMENT_MARK.match(line))
        rows = [(number, cells) for number, cells in split if _number_at(cells, place)]
        if 2 * len(rows) > len(head) and (len(rows[0][1]) > 1 or separator == _SPACES):
            line, cells = rows[0]
            names = [f"column {at}" for at in range(1, len(cells) + 1)]
            if (clock := next((at for at, c in enumerate(cells) if is_clock(c)), None)) is not None:
                names[clock] = f"time ({names[clock]})"
            return _Header((1, 1, 1, 1), line - 1, names, separator)
    return best


def _number_at(cells: list[str], place: int) -> bool:
    return place < len(cells) and is_number(cells[place])


def _likeliest_header(
    head: list[tuple[int, str]], separators: Sequence[str], columns: Sequence[Column]
) -> _Header | None:
    best: _Header | None = None
    for separator in separators:
        rows = [_split(line, separator) for _, line in head]
        data = [_holds_data(cells) and not cells[0].startswith("# ") for cells in rows]
        for index, (number, line) in enumerate(head):
            mark = _COMMENT_MARK.match(line)
            names = rows[index]
            if mark and names[0] != "#" * (separator != _SPACES):
                names = _split(line[mark.end() :], separator)
            filled = list(filter(None, names))
            if 2 * sum(bool(_DIGIT_FIRST.match(name)) for name in filled) >= len(filled):
                continue
            if separator in (_GAPS, _SPACES) and len(re.findall(r"[,;|]\S", line)) > 1:
                continue  # These spaces lie inside names.
            below = range(index + 1, min(index + 1 + _WITNESSES, len(head)))
            witnesses = [
                _split(head[at][1], separator, len(names)) if separator == _SPACES else rows[at]
                for at in _first_run(below, data)
            ]
            score = _score(names, witnesses, columns)
            if best is None or score > best.score:
                best = _Header(score, number, names, separator)
    return best


def _first_run(places: range, data: list[bool]) -> Iterator[int]:
    """The first stretch of data. What follows it may belong to another header."""
    return takewhile(data.__getitem__, dropwhile(lambda at: not data[at], places))


def _score(names: list[str], rows: list[list[str]], columns: Sequence[Column]) -> tuple[float, ...]:
    """Higher for a likelier header. A title may name the SNR too, but no rows line up under it."""
    width = filled_width(names)
    lined_up = 2 * sum(filled_width(row) <= width <= len(row) for row in rows) > len(rows)
    found = [column.candidates(names) for column in columns]
    values = [row[place] for place in found[0][:3] for row in rows if place < len(row)]
    readable = sum(is_number(cell) or is_missing(cell) for cell in values)
    fits = bool(found[0]) and 2 * readable >= len(values)
    places = {places[0] for places in found if places}
    # A sentence is less likely to be a name than a word is.
    wordiness = len(words(names[found[0][0]]).split()) if found[0] else 0
    return len(places) + lined_up + fits, lined_up, bool(found[0]), bool(rows), -wordiness
