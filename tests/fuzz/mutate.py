"""Seeded damage that knows the shape of msgpack and of text, and so gets past the first check."""

import math
import re
import struct
import zlib
from contextlib import suppress

import msgpack

MOST_BYTES = 1 << 18
_LARGEST_PARENT = 1 << 14  # changing larger inputs further would take most of a run's time

_NUMBERS = [0, 1, -1, 255, 2**31, 2**63 - 1, 2**64 - 1, -(2**63), 0.5, -0.0, 5e-324, 1e-200, 1e-9]
_NUMBERS += [1e3, 1e7, 1e12, 1e24, 1.7e308, math.inf, -math.inf, math.nan]
_VALUES = [None, True, "", "x" * 65, "\x1b[2J", "é", "inf", b"", b"\xff", [], {}, [[]], [None]]
_VALUES += [{"": {}}, msgpack.ExtType(1, b""), msgpack.Timestamp(1), *_NUMBERS]
_TEXTS = (
    "0 -1 1e308 1e999 1e-320 5e-324 nan -nan inf -inf 1e24 0x 1,5 1.234,5 12:30 31/02/24 May sep= "
    "null true [] {} \"\" ''' ² ٣ ½ ß İ ﷺ − \u2028 \x85 \ufeff \\ud800 \\u0000"
)
_WORDS = [
    *_TEXTS.encode().split(b" "),
    *(bytes([byte]) for byte in b"\0\n\r\t \x1b\x1c\xff\"'\\,;|:.=#%()[]{}"),
    b"9" * 400,
    b"9" * 5000,
]
_TOKEN = re.compile(rb'"[^"\n]*"|[-+\w.]+|.', re.DOTALL)


def split(data):
    """The msgpack values in `data`, each still packed, and then whatever is left."""
    unpacker, start = msgpack.Unpacker(), 0
    unpacker.feed(data)
    with suppress(ValueError, msgpack.UnpackException):
        while True:
            unpacker.skip()
            yield data[start : (start := unpacker.tell())]
    if data[start:]:
        yield data[start:]


def mutate(data, others, chance):
    """`data` with a few changes, some of them borrowed from `others`."""
    if len(data) > _LARGEST_PARENT:
        data = chance.choice(others)
    for _ in range(chance.choice([1, 1, 1, 2, 3, 6])):
        if len(data) <= _LARGEST_PARENT:
            data = _once(data, chance.choice(others), chance)
    return data[:MOST_BYTES]


def _once(data, other, chance):
    if chance.random() < 0.9 and (values := _maps_in(data)):
        donors = [holder[key] for holder, key in _places(_maps_in(other))]
        _change_a_value(values, donors or _VALUES, chance)
        return b"".join(map(msgpack.packb, values))
    tokens = _TOKEN.findall(data) or [b""]
    at = chance.randrange(len(tokens))
    end = at + chance.choice([0, 1, 1, 1, 1, 2, 8, 60])
    donor = _TOKEN.findall(other) or [b""]
    borrowed = chance.randrange(len(donor))
    new = chance.choice(
        [
            b"",
            chance.choice(_WORDS),
            chance.choice(_WORDS),
            chance.randbytes(chance.choice([1, 1, 2, 4])),
            b"".join(donor[borrowed : borrowed + chance.choice([1, 1, 3, 40])]),
            b"".join(tokens[at:end]) * 2,
        ]
    )
    if chance.random() < 0.01:  # a long run shows up what is quadratic
        new = (new or b"".join(tokens[at : at + 2]))[:40] * chance.choice([300, 5000, 60_000])
    return b"".join([*tokens[:at], new, *tokens[end:]])


def _maps_in(data):
    with suppress(ValueError, TypeError, OverflowError, RecursionError, msgpack.UnpackException):
        values = [msgpack.unpackb(part, strict_map_key=False) for part in split(data)]
        if all(isinstance(value, dict) for value in values) and _places(values):
            msgpack.packb([[[values]]])  # too deep to pack again raises ValueError
            return values
    return []


def _places(holder):
    keys = holder if isinstance(holder, dict) else range(len(holder))
    places = [(holder, key) for key in keys]
    for key in keys:
        if isinstance(holder[key], dict | list):
            places += _places(holder[key])
    return places


def _change_a_value(values, donors, chance):
    holder, key = chance.choice(_places(values))
    old, roll = holder[key], chance.random()
    if roll < 0.08:
        del holder[key]
    elif roll < 0.2 and isinstance(holder, list):
        holder.insert(chance.randrange(len(holder)), _copy(old))
    elif roll < 0.8 and type(old) in (int, float):
        scaled = old * 10 ** chance.uniform(-3, 3)
        holder[key] = chance.choice([scaled, *chance.sample(_NUMBERS, 2)])
    elif roll < 0.8 and isinstance(old, bytes):
        holder[key] = _changed_blob(old, chance)
    elif roll < 0.4 and isinstance(old, str):
        holder[key] = _once(old.encode(), b"", chance).decode(errors="ignore")
    else:
        alike = [donor for donor in donors if type(donor) is type(old)] or donors
        holder[key] = _copy(chance.choice(chance.choice([_VALUES, alike])))


def _changed_blob(blob, chance):
    """Saved state holds deflated maps, packed maps and columns of floats."""
    with suppress(zlib.error):
        return zlib.compress(_once(zlib.decompress(blob), b"", chance))
    if blob and len(blob) % 8 == 0 and not _maps_in(blob) and chance.random() < 0.8:
        at = chance.randrange(0, len(blob), 8)
        return blob[:at] + struct.pack("<d", chance.choice(_NUMBERS)) + blob[at + 8 :]
    return _once(blob, b"", chance)


def _copy(value):
    return msgpack.unpackb(msgpack.packb(value), strict_map_key=False)
