"""The record settings."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Record:
    pass
