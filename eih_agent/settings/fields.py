"""Tables of settings, declared as frozen dataclasses.

    @dataclass(frozen=True)
    class Battery:
        reserve_s: Annotated[float, Quantity("s", most=3600)] = 120.0
        log: Annotated[Path | None, FilePath()] = None

A field's annotation says how it is read, and a field without a default is required. A field whose
type is a dataclass (or that or None) is a nested table. A rule that spans fields goes in
`__post_init__` and raises InputError; `build` adds the file and the table to the message.
"""

import dataclasses
import difflib
import functools
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, get_args, get_type_hints

from eih_agent.errors import InputError
from eih_agent.settings.quantities import parse_quantity, shown

T = TypeVar("T")


class Place(NamedTuple):
    """Where a value stands: its file, the folder that paths start from, and its key."""

    origin: str
    base: Path | None = None
    key: str = ""

    def at(self, key: str) -> "Place":
        return Place(self.origin, self.base, f"{self.key}.{key}" if self.key else key)

    def error(self, message: object) -> InputError:
        return _PlacedError(": ".join(filter(None, (self.origin, self.key, str(message)))))


class _PlacedError(InputError):
    """Its message already names the file and the key."""


class Kind(ABC):
    """How one kind of value is read from a document and written back."""

    @abstractmethod
    def read(self, value: object, place: Place) -> Any:
        """The checked value, or an InputError that says what would be right."""

    def write(self, value: Any) -> Any:
        return value


@dataclass(frozen=True)
class Quantity(Kind):
    """A number in `unit`. `positive` refuses 0, and `unlimited` admits inf."""

    unit: str
    least: float = 0.0
    most: float = 1e24
    positive: bool = False
    unlimited: bool = False

    def read(self, value: object, place: Place) -> float:
        number = parse_quantity(value, self.unit)
        if self.positive and number <= 0:
            rule = "above 0"
        elif number < self.least:
            rule = f"at least {self.least:g}"
        elif number > self.most and not (self.unlimited and number == math.inf):
            rule = f"at most {self.most:g}"
        else:
            return number
        raise InputError(f"must be {rule} {self.unit}".rstrip() + f", not {shown(value)}")


@dataclass(frozen=True)
class Integer(Kind):
    least: int
    most: int

    def read(self, value: object, place: Place) -> int:
        if type(value) is float and value.is_integer():
            value = int(value)
        if type(value) is not int or not self.least <= value <= self.most:
            raise InputError(
                f"must be a whole number from {self.least} to {self.most}, not {shown(value)}"
            )
        return value


class Flag(Kind):
    def read(self, value: object, place: Place) -> bool:
        if not isinstance(value, bool):
            raise InputError(f"must be true or false, without quotes, not {shown(value)}")
        return value


@dataclass(frozen=True)
class Text(Kind):
    """Text that `accepts` passes; `expected` says what that is."""

    expected: str = "printable text"
    accepts: Callable[[str], object] = str.isprintable

    def read(self, value: object, place: Place) -> str:
        if not isinstance(value, str):
            raise InputError(f"must be {self.expected}, in quotes, not {shown(value)}")
        if not self.accepts(value):
            raise InputError(f"must be {self.expected}, not {shown(value)}")
        return value


def _valid_endpoint(text: str) -> bool:
    match = re.fullmatch(r"ipc://.+|tcp://\S+:(?:([0-9]{1,5})|\*)", text)
    return match is not None and text.isprintable() and int(match[1] or 0) < 2**16


ENDPOINT = Text('"ipc://PATH" or "tcp://HOST:PORT"', _valid_endpoint)


class Choice(Kind):
    def __init__(self, *choices: str) -> None:
        self.choices = choices

    def read(self, value: object, place: Place) -> str:
        if not isinstance(value, str) or value not in self.choices:
            choices = ", ".join(map(repr, self.choices))
            raise InputError(f"must be one of {choices}, not {shown(value)}")
        return value


class FilePath(Kind):
    """A path, taken from the settings file's folder. It need not exist yet."""

    def read(self, value: object, place: Place) -> Path:
        if not isinstance(value, str) or not value:
            raise InputError(f"must be a path in quotes, not {shown(value)}")
        if re.search(r"[\x00-\x1f]", value):
            raise InputError(
                f"{shown(value)} holds a control character, as a backslash in double quotes "
                "makes; write paths with forward slashes"
            )
        if re.match(r"[A-Za-z]:[\\/]|\\\\", value):
            raise InputError(
                f"{shown(value)} is a Windows path; write it from this file's folder, "
                "with forward slashes"
            )
        return (place.base or Path()) / value.replace("\\", "/")

    def write(self, value: Path) -> str:
        return str(value)


class Position(Kind):
    """[x, y, z] in metres."""

    _AXIS = Quantity("m", least=-1e8, most=1e8)

    def read(self, value: object, place: Place) -> tuple[float, ...]:
        if not isinstance(value, list | tuple) or len(value) != 3:
            raise InputError(f"must be [x, y, z] in metres, not {shown(value)}")
        return tuple(self._AXIS.read(axis, place) for axis in value)

    def write(self, value: tuple[float, ...]) -> list[float]:
        return list(value)


@dataclass(frozen=True)
class Table(Kind):
    of: type

    def read(self, value: object, place: Place) -> Any:
        return build(self.of, value, place)

    def write(self, value: Any) -> dict[str, Any]:
        return unbuild(value)


@dataclass(frozen=True)
class Tables(Kind):
    """An array of tables, written [[key]] in the file. Messages name each by its id."""

    of: type
    key: str
    most: int

    def read(self, value: object, place: Place) -> tuple[Any, ...]:
        if not isinstance(value, list | tuple):
            raise InputError(f"must be a list of tables, each headed [[{place.key}]]")
        if len(value) > self.most:
            raise InputError(f"has {len(value):,} entries; the limit is {self.most:,}")
        entries: list[Any] = []
        for number, entry in enumerate(value, 1):
            if isinstance(entry, self.of):  # checked before
                entries.append(entry)
                continue
            name = entry.get("id") if isinstance(entry, dict) else None
            label = shown(name) if isinstance(name, str) else number
            entries.append(build(self.of, entry, place._replace(key=f"{place.key}[{label}]")))
        return tuple(entries)

    def write(self, value: tuple[Any, ...]) -> list[dict[str, Any]]:
        return [unbuild(entry) for entry in value]


class Setting(NamedTuple):
    attribute: str
    kind: Kind
    default: Any  # MISSING if required


@functools.cache
def settings_of(table: type) -> Mapping[str, Setting]:
    """A table's settings, by their keys in the file."""
    hints = get_type_hints(table, include_extras=True)
    settings = {}
    for field in dataclasses.fields(table):
        kind = _kind_of(hints[field.name])
        default = field.default if field.default_factory is MISSING else field.default_factory()
        key = kind.key if isinstance(kind, Tables) else field.name
        settings[key] = Setting(field.name, kind, default)
    return settings


def _kind_of(hint: Any) -> Kind:
    for part in (*reversed(get_args(hint)), hint):
        if isinstance(part, Kind):
            return part
        if isinstance(part, type) and dataclasses.is_dataclass(part):
            return Table(part)
    raise TypeError(f"{hint} is neither a dataclass nor annotated with a Kind")


def build(table: type[T], document: object, place: Place) -> T:
    """The dataclass that `document` describes. A value of None stands for the default."""
    if not isinstance(document, dict):
        raise place.error(f"must be a table of keys and values, not {shown(document)}")
    declared: type = table
    settings = settings_of(declared)
    values = {}
    for key, value in document.items():
        if key not in settings:
            raise place.error(f"unknown key {shown(key)}; {suggestion(key, settings)}")
        if value is not None:
            setting, here = settings[key], place.at(key)
            try:
                values[setting.attribute] = setting.kind.read(value, here)
            except _PlacedError:
                raise
            except InputError as error:
                raise here.error(error) from None
    missing = [
        f"[{key}]" if isinstance(setting.kind, Table) else key
        for key, setting in settings.items()
        if setting.default is MISSING and setting.attribute not in values
    ]
    if missing:
        raise place.error(f"{' and '.join(missing)} must be given")
    try:
        return table(**values)
    except InputError as error:
        raise place.error(error) from None


def unbuild(table: object) -> dict[str, Any]:
    """The document of plain values that `build` turns back into `table`, without defaults."""
    declared: type = type(table)
    return {
        key: setting.kind.write(value)
        for key, setting in settings_of(declared).items()
        if (value := getattr(table, setting.attribute)) != setting.default
    }


def suggestion(wrong: object, keys: Iterable[str]) -> str:
    """The nearest of `keys` as a question, or else all of them."""
    keys = list(keys)
    typed = wrong[:100].lower() if isinstance(wrong, str) else ""
    nearest = [key for key in keys if key.startswith(f"{typed}_")]
    nearest = nearest or difflib.get_close_matches(typed, keys, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"the keys here are {', '.join(keys)}"
