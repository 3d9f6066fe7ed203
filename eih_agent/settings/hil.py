"""The hil settings."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Hil:
    pass
