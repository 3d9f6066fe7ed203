"""The [record] table: where the daemon keeps its flight record, and how much of it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from eih_agent.settings.fields import FilePath, Flag, Quantity


@dataclass(frozen=True)
class Record:
    enabled: Annotated[bool, Flag()] = True
    folder: Annotated[Path | None, FilePath()] = None  # or else "record" in agent.state_dir
    max_bits: Annotated[float, Quantity("bits", least=8 * 64e3)] = 8 * 256e6
