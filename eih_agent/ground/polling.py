"""The newest status, fetched in the background at a pace that the satellite link can spare."""

import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from eih_agent.errors import InputError, Refusal
from eih_agent.ground.client import Client
from eih_agent.ground.wire import Message

DEFAULT_RATE_BPS = 3600.0
_SHORTEST_INTERVAL_S = 1.0
_LONGEST_INTERVAL_S = 60.0
_GRACE_S = 2.0


class Glance(NamedTuple):
    status: Message
    first: int  # the rank of its first user
    asked_at: float  # on time.monotonic(): the status is no older than this
    interval_s: float  # until the next is asked for

    def age_s(self) -> float:
        return time.monotonic() - self.asked_at

    def is_old(self) -> bool:
        """Whether the next one should have come by now."""
        return self.age_s() > 1.5 * self.interval_s + _GRACE_S


class StatusPoller:
    """Takes the client over. Set `first` and `count` to choose the users."""

    def __init__(
        self,
        client: Client,
        rate_bps: float,
        count: int,
        fetch: Callable[[Client, int, int], Message] = Client.glance,
    ) -> None:
        self._ask = fetch
        self.first = 0
        self.count = count
        self.newest: Glance | None = None
        self.problem: str | None = None
        self._client = client
        self._rate_bps = rate_bps
        self._wake = threading.Event()
        self._stopping = False
        threading.Thread(target=self._fetch, daemon=True).start()

    def hurry(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()

    def _fetch(self) -> None:
        connection = self._client.connection
        with self._client:
            while not self._stopping:
                self._wake.clear()
                first, spent = self.first, connection.wire_bytes
                try:
                    status = self._ask(self._client, self.count, first)
                except (InputError, Refusal, OSError) as error:
                    self.problem = str(error)
                    self._wake.wait(_GRACE_S)
                    continue
                interval_s = 8 * (connection.wire_bytes - spent) / self._rate_bps
                interval_s = min(max(interval_s, _SHORTEST_INTERVAL_S), _LONGEST_INTERVAL_S)
                self.newest = Glance(status, first, connection.sent_at, interval_s)
                self.problem = None
                self._wake.wait(interval_s - self.newest.age_s())
