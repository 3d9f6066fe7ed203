"""What every command prints with: safe text, quantities, tables and JSON."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

_PREFIXES = ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"))


def printable(text: str) -> str:
    """Outside text with its control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def si(value: float, unit: str) -> str:
    """`si(98581.3, "Hz")` is `98.58 kHz`. Rounding dust is 0."""
    if math.isfinite(value):
        value = round(value, 3 if unit.startswith(("bit", "B")) else 9) + 0.0
        for scale, prefix in _PREFIXES:
            if abs(value) >= scale * 0.99995:
                return f"{value / scale:.4g} {prefix}{unit}"
    return f"{value:.4g} {unit}"


def duration(seconds: float) -> str:
    """To the two or three digits that a person wants."""
    if not math.isfinite(seconds):
        return "never"
    if seconds < 9.95:
        return f"{seconds:.2g} s" if seconds >= 0.005 else "0 s"
    if seconds < 179.5:
        return f"{seconds:.0f} s"
    if seconds < 7170:
        return f"{seconds / 60:.{int(seconds < 597)}f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 172_800 else f"{seconds / 86_400:,.0f} days"


def span(low_s: float, high_s: float) -> str:
    low, high = duration(low_s), duration(high_s)
    if low == high:
        return low
    same_unit = low.split()[-1] == high.split()[-1]
    return f"{low.split()[0] if same_unit else low} to {high}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )


def to_json(value: Any) -> str:
    """One line of strict JSON, in which a number that is not finite is null."""
    return json.dumps(_finite(value))


def print_json(value: Any) -> None:
    print(to_json(value))


def _finite(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return value
