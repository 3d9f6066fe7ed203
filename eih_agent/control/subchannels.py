"""Whole subchannels: users take turns, so that over time each gets its fractional share."""

import math

import numpy as np

from eih_agent.control.columns import Columns
from eih_agent.planning.problem import Floats

_ROUNDING = 1e-6


class Subchannels:
    def __init__(self, columns: Columns) -> None:
        self._owed = columns.add("subchannels_owed")  # in subchannels × ticks
        self._short = columns.add("subchannels_short")  # under the schedule in force

    def grant(self, wanted: Floats, hub: int, caps: Floats | None, elapsed_ticks: float) -> Floats:
        """Whole numbers near `wanted`. All amounts are in subchannels."""
        if caps is not None:
            wanted = np.minimum(wanted, np.floor(caps + _ROUNDING))
        granted = np.floor(wanted + _ROUNDING)
        part = wanted - granted
        self._owed += self._short * min(elapsed_ticks, 1.0)
        self._owed[wanted == 0] = 0.0

        claimants = np.flatnonzero(part > _ROUNDING)
        spare = min(hub - int(granted.sum()), math.ceil(part[claimants].sum() - _ROUNDING))
        claims = (self._owed + part)[claimants]
        granted[claimants[np.argsort(-claims, kind="stable")[: max(spare, 0)]]] += 1
        self._short[:] = wanted - granted
        if len(claimants):  # rounding up the total is a gift to all, and must not pile up as debt
            self._short[claimants] -= self._short[claimants].mean()
        return granted
