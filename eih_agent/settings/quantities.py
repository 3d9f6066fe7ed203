"""Values with units: a number in the setting's own unit, or text such as "500 kHz"."""

import math
import re
import reprlib
from collections.abc import Iterable
from decimal import Decimal

from eih_agent.errors import InputError

_Scales = dict[str, Decimal]
_DECIMAL = {"": 1, "k": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}
_BINARY = {"Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}


def _named(scale: int | str, *names: str) -> _Scales:
    return dict.fromkeys(names, Decimal(scale))


def _prefixed(names: Iterable[str], prefixes: dict[str, int], scale: int = 1) -> _Scales:
    return {p + name: Decimal(scale * size) for name in names for p, size in prefixes.items()}


def _any_case(scales: _Scales) -> _Scales:
    return {name.lower(): scale for name, scale in scales.items()}


# A lower-case name also matches in any other case, unless it is in _CASE_MATTERS. A bare b or B
# never does: "mb" could mean either.
_SIZES = _DECIMAL | _BINARY | {"K": 10**3}
_SHORT_BITS = _prefixed(["b"], _SIZES) | _prefixed(["B"], _SIZES, 8)
_LONG_BITS = _any_case(_prefixed(["bit", "bits"], _SIZES) | _prefixed(["byte", "bytes"], _SIZES, 8))
_SHORT_RATES = {name + per: scale for name, scale in _SHORT_BITS.items() for per in ("/s", "ps")}
_HERTZ = _any_case(_prefixed(["Hz"], _DECIMAL))
_CASE_MATTERS = {*_SHORT_BITS, *_SHORT_RATES, "mbps", "gbps", "ms", "m"}

_UNITS: dict[str, tuple[str, _Scales]] = {
    "Hz": ("500 kHz", _HERTZ),
    "bits": ("10 MB", _SHORT_BITS | _LONG_BITS),
    "bit/s": (
        "2 Mbit/s",
        _SHORT_RATES
        | {f"{name}/s": scale for name, scale in _LONG_BITS.items()}
        | _named(10**6, "mbps")
        | _named(10**9, "gbps"),
    ),
    "cycles/s": ("5 GHz", _HERTZ | _any_case(_prefixed(["cycles/s", "cycle/s", "cps"], _DECIMAL))),
    "cycles/bit": (
        "1200 cycles/bit",
        _named(1, "cycles/bit") | _named("0.125", "cycles/byte"),
    ),
    "bit/s/Hz": ("4 bit/s/Hz", _named(1, "bit/s/hz", "bps/hz", "bits/s/hz")),
    "s": (
        "90 s",
        _named("1e-6", "us", "µs", "μs")
        | _named("1e-3", "ms")
        | _named(1, "s", "sec", "second", "seconds")
        | _named(60, "min", "minute", "minutes")
        | _named(3600, "h", "hour", "hours"),
    ),
    "m": ("120 m", _named(1, "m") | _named(1000, "km") | _named("0.3048", "ft")),
    "dB": ("10 dB", _named(1, "db")),
    "dBm": ("30 dBm", _named(1, "dbm")),
    "deg": ("47.4 deg", _named(1, "deg", "°")),
    "": ("5 %", _named("0.01", "%")),
}
_QUANTITY = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?)\s*(.*)")
_LONGEST_TEXT = 100


def parse_quantity(value: object, unit: str) -> float:
    """`value` as a number of `unit`. It may be negative or infinite, but is never NaN.

    The units are Hz, bits, bit/s, cycles/s, cycles/bit, bit/s/Hz, s, m, dB, dBm, deg, and ""
    for a plain ratio.
    """
    example, scales = _UNITS[unit]
    hint = ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        try:
            if not math.isnan(value):
                return float(value)
        except OverflowError:
            raise InputError("the number is too large") from None
    elif isinstance(value, str) and len(value) <= _LONGEST_TEXT:
        text = value.strip().replace("−", "-")
        if text == "inf":
            return math.inf
        if match := _QUANTITY.fullmatch(text):
            number, name = match.groups()
            if name not in scales and name.lower() not in _CASE_MATTERS:
                name = name.lower()
            if not name or name in scales:
                # In decimal, so that "0.1 MHz" is exactly 100000.
                return float(Decimal(number) * scales.get(name, 1))
        if re.search(r"\d,\d", text):
            hint = "; write a decimal point, and no commas"
        elif unit in ("bits", "bit/s"):
            hint = "; b is a bit, B a byte, and the prefixes are k, M, G and T"
    in_unit = f" in {unit}" if unit else ""
    raise InputError(
        f'expected a number{in_unit} or text such as "{example}", not {shown(value)}{hint}'
    )


def shown(value: object) -> str:
    """A wrong value, short enough for a message."""
    if isinstance(value, bool):
        return str(value).lower()
    try:
        return reprlib.repr(value)
    except ValueError:  # Python refuses to print integers of thousands of digits.
        return "a huge number"
