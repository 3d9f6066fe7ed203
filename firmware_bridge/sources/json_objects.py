"""Text to JSON objects and the lines between them, however the objects are laid out.

Objects may be one a line, pretty-printed, run together, listed in an array or prefixed. A
damaged one costs only itself, and none waits for a line end.
"""

import io
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

from firmware_bridge.logs.text import MAX_LINE_CHARS, pieces
from firmware_bridge.sources.reading import TOO_LONG, Account

MAX_OBJECT_CHARS = 1 << 20
DAMAGED = "damaged JSON"

# A brace at the very end may yet turn out to open an object.
_BOUNDARY = re.compile(r'\n|\{(?=\s*+(?:"|\Z))')
_NAN = re.compile(r"-?(?:nan|inf)(?=[\s,}\]])")  # as C++ prints them
_LONGEST_TOKEN = len("-Infinity")
_MOST_TRIES = 32  # within one damaged object, where each may read all of it again
_DECODER = json.JSONDecoder(parse_int=float)  # so that no number is too large to use


def records(file: io.BufferedReader, account: Account) -> Iterator[dict[str, Any] | str]:
    """Each object, in which every number is a float, and each line or rest of one outside them."""
    text = ""
    damage_end = 0  # objects within the damage are only parts of the damaged one
    tries = 0
    overlong = False
    for piece in chain(pieces(file), [None]):
        text += "\n" if piece is None else piece
        at = 0
        while boundary := _BOUNDARY.search(text, at):
            start = boundary.start()
            if boundary[0] == "\n":
                if not overlong:
                    yield text[at:start]
                at, overlong = start + 1, False
                continue
            try:
                record, at = _DECODER.raw_decode(text, start)
            except RecursionError:
                line_end = text.find("\n", start)
                if not overlong:
                    account.skip(DAMAGED)
                at, overlong = (len(text) if line_end < 0 else line_end), True
            except json.JSONDecodeError as error:
                if error.msg == "Expecting value" and _NAN.match(text, error.pos):
                    text = text[: error.pos] + _NAN.sub("null", text[error.pos :])
                    continue
                if piece is not None and _only_unfinished(error):
                    break
                if start >= damage_end:
                    account.skip(DAMAGED)
                tries = tries + 1 if start < damage_end == error.pos else 0
                damage_end = max(damage_end, error.pos)
                at = start + 1 if tries < _MOST_TRIES else damage_end
            else:
                if at > damage_end or start == 0 or text[start - 1] == "\n":
                    yield record
        if len(text) - at > (MAX_OBJECT_CHARS if boundary else MAX_LINE_CHARS):
            if not overlong:
                account.skip(TOO_LONG)
            # Within an object that never closes, a sound one may have begun near the end.
            at, overlong = len(text) - (MAX_LINE_CHARS if boundary else 0), True
        text, damage_end = text[at:], damage_end - at


def _only_unfinished(error: json.JSONDecodeError) -> bool:
    rest = error.doc[error.pos : error.pos + _LONGEST_TOKEN]
    return error.msg.startswith("Unterminated") or (len(rest) < _LONGEST_TOKEN and "\n" not in rest)


def objects(value: object) -> list[dict[str, Any]]:
    """The objects in what should be an array of them."""
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []


def inner(record: dict[str, Any], key: str) -> dict[str, Any]:
    """The object under `key`, or an empty one."""
    value = record.get(key)
    return value if isinstance(value, dict) else {}


def number(value: object) -> float | None:
    """A number, also if something on the way has put it in quotes."""
    if isinstance(value, str):
        with suppress(ValueError):
            return float(value)
    return value if isinstance(value, float) else None
