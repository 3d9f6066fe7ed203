"""The drivers settings."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tc:
    pass


@dataclass(frozen=True)
class Cgroup:
    pass


@dataclass(frozen=True)
class Serial:
    pass
