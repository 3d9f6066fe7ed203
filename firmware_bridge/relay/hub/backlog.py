"""The stored data as the processor and the satellite link see it.

Nothing is assigned on arrival. Each of the two takes a user's oldest data at the moment when it can
start on it. What it finishes becomes a change, and stays taken until that change is durable.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from firmware_bridge.relay.hub.store import HELD, Store, Stored, Whole

_READ_AHEAD = 64


class Change(NamedTuple):
    """`apply` runs in a transaction, perhaps more than once. `totals` count once it is durable."""

    of: Stored | Whole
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
        self._queues: dict[tuple[str, int], deque[Stored]] = {}  # their heads, until a write
        self._due_to_compute: defaultdict[str, float] = defaultdict(float)

    def has(self, user: str, stage: int) -> bool:
        return self.store.level(user, stage).chunks > len(self._taken.get((user, stage), ()))

    def peek(self, user: str, stage: int) -> Stored:
        """The next chunk. There must be one."""
        if not self._queues.get((user, stage)):
            chunks = self.store.queue(user, stage, self._taken[user, stage], _READ_AHEAD)
            self._queues[user, stage] = deque(chunks)
        return self._queues[user, stage][0]

    def take(self, user: str, stage: int) -> Stored:
        chunk = self.peek(user, stage)
        self._queues[user, stage].popleft()
        self._taken[user, stage].add(chunk.id)
        return chunk

    def held(self, user: str) -> list[Whole]:
        if not self.store.level(user, HELD).chunks:
            return []
        return [held for held in self.store.held(user) if held.id not in self._taken[user, HELD]]

    def take_whole(self, held: Whole) -> None:
        self._taken[held.file.user, HELD].add(held.id)

    def is_taken(self, held: Whole) -> bool:
        return held.id in self._taken[held.file.user, HELD]

    @contextmanager
    def rearranging(self) -> Iterator[None]:
        """A transaction that changes the queues at once."""
        self._queues.clear()
        with self.store.transaction():
            yield

    def put_back(self, data: Stored | Whole) -> None:
        self._queues.clear()
        self._taken[data.file.user, HELD if isinstance(data, Whole) else data.stage].remove(data.id)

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
        self._queues.clear()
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
