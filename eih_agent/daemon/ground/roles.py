"""Who may use the ground endpoint, and for what."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from eih_agent.settings.ground import Ground
from firmware_bridge.keys import read_public_key


class Holder(NamedTuple):
    name: str
    role: str  # "operator" or "viewer"
    key: str  # public, in Z85


def read_holders(ground: Ground | None) -> tuple[dict[bytes, Holder], list[str]]:
    """The listed keys, and what was wrong with those that cannot be read.

    Such a key is left out and stops nothing: deleting its file is one way to revoke it.
    A key in both lists is a viewer.
    """
    operators, problems = read_key_list(ground.operators if ground else (), "operator")
    viewers, more = read_key_list(ground.viewers if ground else (), "viewer")
    return operators | viewers, problems + more


def read_key_list(entries: Iterable[Path], role: str) -> tuple[dict[bytes, Holder], list[str]]:
    holders, problems = {}, []
    for path in (path for entry in entries for path in _key_files(entry)):
        try:
            key = read_public_key(path)
        except OSError as error:
            problems.append(str(error))
        else:
            holders[key] = Holder(path.stem.encode(errors="replace").decode(), role, key.decode())
    return holders, problems


def _key_files(entry: Path) -> list[Path]:
    try:
        return sorted(path for path in entry.iterdir() if path.suffix == ".key")
    except OSError:
        return [entry]
