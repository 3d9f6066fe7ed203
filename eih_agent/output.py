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
    """`si(98581.3, "Hz")` is `98.58 kHz`."""
    if math.isfinite(value):
        for scale, prefix in _PREFIXES:
            if abs(value) >= scale * 0.99995:
                return f"{value / scale:.4g} {prefix}{unit}"
    return f"{value:.4g} {unit}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )


def print_json(value: Any) -> None:
    """One line of strict JSON, in which a number that is not finite is null."""
    print(json.dumps(_finite(value)))


def _finite(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return value
