"""sources/NAME.env beside a hub's settings: systemd and `eih up` start sources from them."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

from eih_agent.errors import InputError
from eih_agent.settings.text import decode

_MAX_FILE_BYTES = 64 << 10


class SourceFile(NamedTuple):
    name: str
    arguments: list[str]  # of `eih source`
    feed: str  # a shell command that writes to the input "-"


def read_sources(folder: Path) -> list[SourceFile]:
    sources = []
    for path in sorted(folder.glob("[!.]*.env")):
        try:
            values = _assignments(path)
            if not (arguments := shlex.split(values.get("ARGS", ""))):
                raise InputError("needs a line such as ARGS=mavlink /dev/ttyAMA0")
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: {error}") from None
        sources.append(SourceFile(path.stem, arguments, values.get("FEED", "")))
    return sources


def _assignments(path: Path) -> dict[str, str]:
    """As systemd reads an EnvironmentFile: quotes count only around a whole value."""
    with path.open("rb") as file:
        raw = file.read(_MAX_FILE_BYTES + 1)
    if len(raw) > _MAX_FILE_BYTES:
        raise InputError(f"larger than the limit of {_MAX_FILE_BYTES >> 10} KiB")
    values = {}
    for line in map(str.strip, re.sub(r"\\\r?\n", "", decode(raw)).splitlines()):
        if line and not line.startswith(("#", ";")):
            name, equals, value = map(str.strip, line.partition("="))
            if not equals or name not in ("ARGS", "FEED"):
                raise InputError(f"a line must begin with ARGS= or FEED=, not {line[:40]!r}")
            values[name] = " ".join(shlex.split(value)) if value.startswith(("'", '"')) else value
    return values
