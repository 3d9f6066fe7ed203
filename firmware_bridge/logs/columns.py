"""Finding a column by its usual names, and the unit that its name states."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from firmware_bridge.logs import LogError
from firmware_bridge.logs.cells import quoted

ABSENT = "none"  # given as a column's name, it means that the log has no such column

_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_WORD_BREAK = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])(?!Bm?\b)|(?<=[A-Za-z])(?=[0-9])")
_LONGEST_NAME = 200
_MOST_LISTED = 30


@dataclass(frozen=True)
class Column:
    """A column to look for.

    Each of `usual` is a pattern for a name's words, in lower case with single spaces. The first
    pattern that fits any name decides, and it must fit only one.
    """

    what: str
    usual: tuple[str, ...]
    option: str = ""  # the flag or setting by which a person names the column
    name: str | None = None  # the name that they gave, or its place counted from 1
    own_name: str = ""  # the name that beats all others
    unit: str | None = None  # of bare numbers, if they gave one, and how they can
    unit_option: str = ""
    ignored: float | None = None  # the value that stands for no measurement, and how to give it
    ignore_option: str = ""

    def named(self, name: str | None, option: str) -> "Column":
        return replace(self, name=name, option=option)

    def in_unit(self, unit: str | None, option: str) -> "Column":
        return replace(self, unit=unit, unit_option=option)

    def ignoring(self, value: float | None, option: str) -> "Column":
        return replace(self, ignored=value, ignore_option=option)

    @property
    def place(self) -> int | None:
        """Counted from 0, if the column was given by number."""
        name = self.name or ""
        return int(name) - 1 if re.fullmatch(r"[1-9][0-9]{0,5}", name) else None

    def all_that_fit(self, header: Sequence[str]) -> list[int]:
        fits = re.compile("|".join(self.usual)).fullmatch
        return [place for place, name in enumerate(header) if fits(words(name))]

    def candidates(self, header: Sequence[str]) -> list[int]:
        if self.name is not None:
            by_place = [] if self.place is None or self.place >= len(header) else [self.place]
            return _called(self.name, header) or by_place
        own = (words(self.own_name),) if self.own_name else ()
        for pattern in (*own, *self.usual):
            fits = re.compile(pattern).fullmatch
            if found := [place for place, name in enumerate(header) if fits(words(name))]:
                return found
        return []

    def find(self, header: Sequence[str]) -> int | None:
        """The column's place. It may be absent only if nobody named it."""
        found = self.candidates(header)
        if len(found) > 1:
            names = [header[place] for place in found]
            advice = self.advice
            if self.option and len(set(names)) < len(names):
                advice += f", by its place: {' or '.join(str(place + 1) for place in found[:9])}"
            raise LogError(f"several columns could hold the {self.what}: {listed(names)}; {advice}")
        if not found and self.name not in (None, ABSENT):
            raise self.not_in(header)
        return found[0] if found else None

    def not_in(self, header: Sequence[str]) -> LogError:
        called = "" if self.name is None else f" called {quoted(self.name)}"
        return LogError(f"no {self.what} column{called} among {listed(header)}; {self.advice}")

    @property
    def advice(self) -> str:
        return f"name the right one with {self.option}"


def _with_word(pattern: str) -> str:
    return rf"(?:.* )?(?:{pattern})(?: .*)?"


_TIME_UNIT = r"(?:[mnuμ]?s|[mnu]?secs?|(?:milli|micro|nano)?seconds?|millis|min|minutes|h|hours)"
_STAMP = r"(?:date ?)?time ?stamp|date ?time"
_TIME = rf"(?:{_STAMP}|date and time|time|zeit|zeitstempel|uhrzeit|heure|hora)"
_CLOCK = (
    r"(?:utc|gmt|gps|local|unix|posix|epoch|iso|8601|system|sys|host|device|wall|boot|mission|sim"
    r"|elapsed|rel|relative|abs|absolute|sample|log|event|record|measurement|rx|of|day|since|start)"
)
_USER = (
    r"(?:user|ue|identity|device|dev|sensor|node|station|sta|client|terminal|router|modem|peer"
    r"|c? ?rnti|imsi|imei|mac|dev ?eui|uid|benutzer|nutzer)"
)

TIME = Column(
    "time",
    (
        rf"(?:{_TIME}|t|ts)(?: (?:in )?{_TIME_UNIT})?",
        rf"(?:{_CLOCK} ?)*(?:{_TIME}|t|ts|epoch|utc|elapsed)(?: {_CLOCK})*(?: {_TIME_UNIT})?",
        _with_word(_STAMP) + "|(?:created|recorded|received|measured|logged) at",
        rf"(?:{_CLOCK} ?)*up ?time(?: {_TIME_UNIT})?",  # late, as it starts again at each boot
        r"secs?|seconds?|millis|milliseconds",
        r"date|datum",
    ),
)
DATE = Column("date", (rf"(?:{_CLOCK} )*(?:date|datum|day)(?: {_CLOCK})*",))
USER = Column(
    "user",
    (
        rf"{_USER}(?: ?(?:id|name|no|nr|number|index|addr|address))?",
        r"from(?: id| node)?",
        r"(?:sender|transmitter)(?: id| name| addr| address)?",
        "id|name|source|src|host",
    ),
)
SNR = Column("SNR", (_with_word(r"(?!psnr)\w*(?:si?nr|snir|cinr)\w*|signal (?:to )?noise|s n"),))
RSSI = Column(
    "RSSI", (_with_word(r"\w*rssi\w*"), r"(?:signal|rx)(?: level| strength| power)?( dbm)?")
)
CQI = Column("CQI", (_with_word(r"\w*cqi\w*"),))
RATE = Column(
    "rate",
    (
        _with_word("backhaul|satellite"),
        r"(?!.*(?:time|bytes$|packets))" + _with_word("upload|uplink|ul|up|tx"),
        _with_word("rate|bitrate|throughput|goodput|capacity|bandwidth|[kmg]?bps|[kmg]?bit s"),
    ),
)


@lru_cache(maxsize=1024)
def words(name: str) -> str:
    """`lte.lSinr (dB)` is `lte l sinr`."""
    name = unicodedata.normalize("NFKC", name[:_LONGEST_NAME])
    return " ".join(_WORD_BREAK.sub(" ", _BRACKETS.sub(" ", name).strip() or name).lower().split())


def stated_units(name: str) -> list[str]:
    """The parts of a name that may be its unit: what is in brackets, then its last word."""
    name = unicodedata.normalize("NFKC", name[:_LONGEST_NAME])
    bare = re.sub(
        r"[ _]per[ _]s(?:ec|econd)?$|(?<=bit)[ _]s$", "/s", _BRACKETS.sub("", name).strip()
    )
    last_word = re.split(r"[\s_,.-]|(?<=[a-z]{2})(?=[A-Z])", bare)[-1]
    if bare.istitle():  # The B of "Backhaul Bps" does not mean bytes.
        last_word = last_word.lower()
    parts = (*_BRACKETS.findall(name), last_word, last_word.partition("/")[2])
    return [part.strip() for part in (*parts, words(name).rpartition(" ")[2]) if part.strip()]


def listed(names: Sequence[str]) -> str:
    shown = [quoted(name) for name in names if name]
    more = f" and {len(shown) - _MOST_LISTED} more" if len(shown) > _MOST_LISTED else ""
    return ", ".join(shown[:_MOST_LISTED]) + more


def _called(name: str, header: Sequence[str]) -> list[int]:
    """The columns of exactly this name, or else those that differ only in case, spaces or unit."""
    for form in (str.strip, _letters, lambda text: _letters(words(text))):
        if (wanted := form(name)) and (
            found := [place for place, cell in enumerate(header) if form(cell) == wanted]
        ):
            return found
    return []


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name)).casefold()
