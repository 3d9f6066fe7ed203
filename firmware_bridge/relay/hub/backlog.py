"""The stored data as the processor and the satellite link see it.

Nothing is assigned on arrival. Each of the two takes a user's oldest data at the moment when it can
start on it. What it finishes becomes a change, and stays taken until that change is durable.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from firmware_bridge.relay.hub.store import HELD, Held, Store, Stored


class Change(NamedTuple):
    """`apply` runs in a transaction, perhaps more than once. `totals` count once it is durable."""

    of: Stored | Held
    apply: Callable[[], object]
    totals: dict[str, float]
    needs_room: bool = False
    clean_up: Callable[[], object] = lambda: None


class Backlog:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.changes: list[Change] = []
        self.totals: defaultdict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        self._taken: defaultdict[tuple[str, int], set[int]] = defaultdict(set)
        self._due_to_compute: defaultdict[str, float] = defaultdict(float)

    def has(self, user: str, stage: int) -> bool:
        return self.store.level(user, stage).chunks > len(self._taken.get((user, stage), ()))

    def take(self, user: str, stage: int) -> Stored:
        chunk = self.store.oldest(user, stage, self._taken[user, stage])
        self._taken[user, stage].add(chunk.id)
        return chunk

    def held(self, user: str) -> list[Held]:
        if not self.store.level(user, HELD).chunks:
            return []
        return [held for held in self.store.held(user) if held.id not in self._taken[user, HELD]]

    def take_whole(self, held: Held) -> None:
        self._taken[held.file.user, HELD].add(held.id)

    def put_back(self, data: Stored | Held) -> None:
        self._taken[data.file.user, HELD if isinstance(data, Held) else data.stage].remove(data.id)

    def wants_computing(self, user: str, eta: float) -> bool:
        """Whether η gives the user's next raw data to the processor, and not to the link."""
        return eta == 1 or (eta > 0 and self._due_to_compute[user] >= 0)

    def split(self, user: str, eta: float, size: int, computed: bool) -> None:
        """Count raw data that was taken within a floor. What is lent is outside η."""
        self._due_to_compute[user] += (eta - computed) * size

    def write(self) -> None:
        """Apply the changes. Call it inside a transaction, and `written` after."""
        for change in self.changes:
            change.apply()

    def written(self) -> None:
        for change in self.changes:
            self._retire(change)
            for name, amount in change.totals.items():
                self.totals[change.of.file.user][name] += amount
        self.changes = []

    def drop_what_needs_room(self) -> None:
        for change in self.changes:
            if change.needs_room:
                self._retire(change)
        self.changes = [change for change in self.changes if not change.needs_room]

    def _retire(self, change: Change) -> None:
        self.put_back(change.of)
        change.clean_up()
