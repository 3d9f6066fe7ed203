"""The map from a radio's ids for its devices to the hub's user ids."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from firmware_bridge.logs.cells import quoted
from firmware_bridge.logs.table import filled_width
from firmware_bridge.logs.text import decode
from firmware_bridge.protocol.limits import MAX_ID_BYTES, valid_id
from firmware_bridge.sources.reading import SourceError

_MAX_FILE_BYTES = 4 << 20
_ADDRESS = re.compile(r"[0-9a-f]{2}(?:[-:. ]?[0-9a-f]{2}){5,15}")  # a MAC address or an EUI
_NUMBER = re.compile(r"(?:0x)?[0-9a-f]{1,32}")
_DECIMAL = re.compile(r"[0-9]{1,32}")
_COMMENT = re.compile(r"^(?:#|//|```).*|\s#\s.*")


class _Entry(NamedTuple):
    device: str
    user: str


class DeviceMap:
    """Ids match whatever their case, separators, leading zeros or 0x.

    Bare digits are first taken as they stand, so 4601 is 0x4601. Failing that they are taken as
    decimal against an id that is marked as hex, so 17921 is 0x4601 too.
    """

    def __init__(self) -> None:
        self._entries: dict[int | str, _Entry] = {}
        self._matched: dict[_Entry, str] = {}
        self._doubts: dict[_Entry | None, str] = {}

    def add(self, device: str, user: str) -> None:
        device, user = device.strip(), unicodedata.normalize("NFC", user.strip())
        if not (device and valid_id(user)):
            raise SourceError(
                f"write DEVICE=USER, with a user id of 1 to {MAX_ID_BYTES} printable bytes, "
                f"not {quoted(f'{device}={user}')}"
            )
        former = self._entries.setdefault(_key(device), _Entry(device, user))
        if former.user != user:
            raise SourceError(
                f"{quoted(device)} cannot be both {quoted(former.user)} and {quoted(user)}"
            )

    def add_file(self, path: Path) -> None:
        with path.open("rb") as file:
            raw = file.read(_MAX_FILE_BYTES + 1)
        if len(raw) > _MAX_FILE_BYTES:
            raise SourceError("a map may hold at most 4 MiB")
        text = decode(raw)
        if not (text.isascii() or b"\0" in raw or text.encode() in raw):
            self._doubts[None] = "the map is not UTF-8, so it was read as Windows-1252"
        rows = list(_rows(text))
        width, places = 2, [0, 1]
        for at, (_, names) in enumerate(rows):
            if {"device", "user"} <= set(names := [name.lower() for name in names]):
                width, places = len(names), [names.index("device"), names.index("user")]
                del rows[: at + 1]
                break
        if not rows:
            raise SourceError("it names no device; write DEVICE=USER on each line")
        for number, cells in rows:
            try:
                if not max(places) < len(cells) <= width:
                    raise SourceError(f"write a device and its user, not {quoted(' '.join(cells))}")
                self.add(*(cells[place] for place in places))
            except SourceError as error:
                raise SourceError(f"line {number}: {error}") from None

    def user_of(self, device: str) -> str:
        """The device's user. One that the map leaves out keeps its own id."""
        if not self._entries:
            return device
        key = _key(device)
        if not (entry := self._entries.get(key) or self._in_other_base(device, key)):
            return device
        if _key(first := self._matched.setdefault(entry, device)) != key:
            self._doubts[entry] = (
                f"{quoted(entry.device)} in the map matched both {quoted(first)} and "
                f"{quoted(device)}; write it as the one that is meant"
            )
        return entry.user

    @property
    def warnings(self) -> list[str]:
        unused = ["no device matched the map"] if self._entries and not self._matched else []
        return [*self._doubts.values(), *unused]

    def _in_other_base(self, device: str, key: int | str) -> _Entry | None:
        if _marked_as_hex(device):
            entry = self._entries.get(_key(str(key)))
            return entry if entry and _DECIMAL.fullmatch(entry.device) else None
        entry = self._entries.get(int(device)) if _DECIMAL.fullmatch(device) else None
        return entry if entry and _marked_as_hex(entry.device) else None


def _key(device: str) -> int | str:
    text = unicodedata.normalize("NFKC", device).casefold()
    if _ADDRESS.fullmatch(text):
        text = re.sub("[-:. ]", "", text)
    return int(text, 16) if _NUMBER.fullmatch(text) else text


def _marked_as_hex(device: str) -> bool:
    text = device.lower()
    return text.startswith("0x") or (bool(_ADDRESS.fullmatch(text)) and not text.isdigit())


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each line. The first mark in a line is its separator."""
    for number, line in enumerate(text.splitlines(), 1):
        line = _COMMENT.sub("", line.strip("\ufeff\x1a\0")).strip()
        if not line or re.fullmatch(r'"?sep=."?', line):
            continue
        mark = re.search(r"[=,;\t|]", line)
        try:
            cells = next(
                csv.reader([line], delimiter=mark[0] if mark else " ", skipinitialspace=True)
            )
        except csv.Error:
            cells = [line]
        cells = [cell.strip() for cell in cells]
        if width := filled_width(cells):
            yield number, cells[:width]
