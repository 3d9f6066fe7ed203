"""Per-user arrays that follow their users through a change of settings or a restart."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from eih_agent.planning.problem import Floats

Indices: TypeAlias = NDArray[np.intp]
Saved: TypeAlias = dict[str, Any]  # plain values only, fit for msgpack


def _pack(column: Floats) -> bytes:
    return column.astype("<f8").tobytes()


def pack_sparse(column: Floats) -> list[bytes]:
    """A bit for each user, and the values that are not 0: a unit may serve few of the users."""
    given = column != 0
    return [np.packbits(given).tobytes(), _pack(column[given])]


class Columns:
    """Hands out named arrays, filled from a snapshot for the users that it knew.

    Owners change their arrays in place, so that `save` always sees the current values.
    """

    def __init__(self, ids: Sequence[str], saved: Saved | None = None) -> None:
        self.ids = list(ids)
        self.index = {user: number for number, user in enumerate(ids)}
        saved = saved or {"ids": [], "columns": {}}
        former = {user: number for number, user in enumerate(saved["ids"])}
        self.former: list[int | None] = [former.get(user) for user in ids]
        self._stayed = np.array([user in former for user in ids], dtype=bool)
        self._origin = np.array([former[user] for user in ids if user in former], dtype=np.intp)
        self._saved: dict[str, bytes] = saved["columns"]
        self._live: dict[str, Floats] = {}

    def add(self, name: str, fresh: Floats | float = 0.0) -> Floats:
        """Users that the snapshot lacks get `fresh`."""
        column = self._live[name] = np.full(len(self.ids), fresh, dtype=np.float64)
        if name in self._saved:
            column[self._stayed] = np.frombuffer(self._saved[name], "<f8")[self._origin]
        return column

    def unpack_sparse(self, given: bytes, values: bytes) -> Floats:
        """A column of the snapshot's users, as one of today's."""
        mask = np.unpackbits(np.frombuffer(given, np.uint8)).astype(bool)
        former, column = np.zeros(len(mask)), np.zeros(len(self.ids))
        former[mask] = np.frombuffer(values, "<f8")
        column[self._stayed] = former[self._origin]
        return column

    def save(self) -> Saved:
        return {"ids": self.ids, "columns": {name: _pack(c) for name, c in self._live.items()}}
