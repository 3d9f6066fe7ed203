"""The relay settings."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Relay:
    pass
