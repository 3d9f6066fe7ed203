"""The ground settings."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Ground:
    pass
