"""The hub's side of the sensors' hop: who may send how much, and what waits to be written."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from firmware_bridge.protocol.limits import MAX_COUNTER, MAX_USERS
from firmware_bridge.relay.hub.allocation import Allocation
from firmware_bridge.relay.hub.store import Store
from firmware_bridge.relay.link import Listener
from firmware_bridge.relay.window import MOST_BYTES
from firmware_bridge.relay.wire import CHUNK_BYTES, Chunk, Grant, Offer, Receipt, Status

_SILENT_S = 3.0
_FULL = "the hub's storage is full"


@dataclass
class _Sensor:
    """One connection. A user may have several."""

    user: str
    heard_s: float
    waiting_bytes: int = 0
    window_bytes: int = 0


class Intake:
    def __init__(self, listener: Listener, store: Store, pace: bool) -> None:
        self.allocation = Allocation()
        self.disk_failing = False
        self.arrivals: list[tuple[bytes, Chunk]] = []  # in memory only, so not yet answered
        self._arrived_bytes = 0
        self._listener = listener
        self._store = store
        self._pace = pace
        self._sensors: dict[bytes, _Sensor] = {}
        self._asking: set[bytes] = set()

    def waiting_bytes(self) -> Counter[str]:
        """What each user has announced and the store does not hold yet."""
        waiting: Counter[str] = Counter()
        for sensor in self._sensors.values():
            waiting[sensor.user] += sensor.waiting_bytes
        for _, chunk in self.arrivals:
            waiting[chunk.file.user] += len(chunk.data)
        return waiting

    def forget_the_replaced(self, now: float) -> None:
        """A silent sensor still has its data, unless its user has called again since."""
        by_age = sorted(self._sensors.values(), key=lambda sensor: sensor.heard_s)
        newest = {sensor.user: sensor for sensor in by_age}
        self._sensors = {
            peer: sensor
            for peer, sensor in self._sensors.items()
            if now < sensor.heard_s + _SILENT_S or sensor is newest[sensor.user]
        }

    def listen(self, now: float) -> Iterator[str]:
        """Take what the sensors sent. Yields each user that announces itself."""
        if self._arrived_bytes >= MOST_BYTES:
            return
        for peer, name, message in self._listener.calls():
            if not isinstance(message, Status | Offer | Chunk):
                self._listener.deny(peer, "a sensor sends only status, offer and chunk")
                continue
            user = message.user if isinstance(message, Status) else message.file.user
            if name not in (None, user):
                self._listener.deny(peer, f"this key belongs to {name!r}, not to {user!r}")
            elif isinstance(message, Status):
                self._take_status(peer, message, now)
                yield user
            elif isinstance(message, Offer):
                self._listener.send(peer, Receipt(message.number, self._store.have(message.file)))
            elif message.codec != "none":
                self._listener.deny(peer, "a sensor's chunks must have the codec none")
            else:
                self._take_chunk(peer, message, now)

    def grant(self, now: float) -> None:
        """Answer each status with a grant."""
        if not self._asking:
            return
        active = [
            sensor
            for sensor in self._sensors.values()
            if sensor.waiting_bytes
            and now < sensor.heard_s + _SILENT_S
            and sensor.user in self.allocation.eta
        ]
        room = self._room()
        for peer in self._asking & self._sensors.keys():
            sensor = self._sensors[peer]
            grant = self._grant(sensor, [other for other in active if other is not sensor], room)
            sensor.window_bytes = grant.window_bytes
            self._listener.send(peer, grant)
        self._asking.clear()

    def answer(self, now: float) -> None:
        """Say which arrivals the store now holds. Call it after every try at writing."""
        arrivals, self.arrivals, self._arrived_bytes = self.arrivals, [], 0
        self._asking.update(peer for peer, _ in arrivals)
        self.grant(now)  # first, since a receipt frees the sensor to send again
        for peer, chunk in arrivals:
            have = self._store.have(chunk.file)
            error = _FULL if self.disk_failing else "an earlier chunk is missing"
            receipt = Receipt(chunk.number, have, error if have <= chunk.index else None)
            self._listener.send(peer, receipt)

    def _take_status(self, peer: bytes, status: Status, now: float) -> None:
        if peer not in self._sensors and len(self._sensors) >= MAX_USERS:
            del self._sensors[min(self._sensors, key=lambda key: self._sensors[key].heard_s)]
        sensor = self._sensors.setdefault(peer, _Sensor(status.user, now))
        sensor.user, sensor.heard_s, sensor.waiting_bytes = status.user, now, status.waiting_bytes
        self._asking.add(peer)

    def _take_chunk(self, peer: bytes, chunk: Chunk, now: float) -> None:
        size = max(1, len(chunk.data))
        if error := self._unserved(chunk.file.user) or (_FULL if size > self._room() else None):
            self._listener.send(peer, Receipt(chunk.number, self._store.have(chunk.file), error))
            return
        self.arrivals.append((peer, chunk))
        self._arrived_bytes += size
        if sensor := self._sensors.get(peer):
            sensor.heard_s, sensor.waiting_bytes = now, max(0, sensor.waiting_bytes - size)

    def _room(self) -> int:
        if self.disk_failing:
            return 0
        allowed = max(self.allocation.storage_bytes, CHUNK_BYTES) - self._store.size
        return int(min(allowed, self._store.disk_room())) - self._arrived_bytes

    def _unserved(self, user: str) -> str | None:
        if user in self.allocation.eta:
            return None
        return (
            "this user is paused" if user in self.allocation.paused else "not in the hub's schedule"
        )

    def _grant(self, sensor: _Sensor, others: list[_Sensor], room: int) -> Grant:
        if reason := self._unserved(sensor.user):
            return Grant(sensor.waiting_bytes, 0, reason=reason)
        unpromised = room - sum(other.window_bytes for other in others)
        window = min(MOST_BYTES, max(room // (len(others) + 1), CHUNK_BYTES), unpromised)
        if window < min(CHUNK_BYTES, sensor.waiting_bytes):
            return Grant(sensor.waiting_bytes, 0, reason=_FULL)
        users = Counter(each.user for each in (sensor, *others))
        rate_bps = self._rate_bps(sensor.user, users) / users[sensor.user]
        rate = math.ceil(rate_bps) if rate_bps < MAX_COUNTER else None
        return Grant(sensor.waiting_bytes, max(0, window), rate)

    def _rate_bps(self, user: str, active: Counter[str]) -> float:
        """access_bps is only a belief, so a user that may borrow gets what its radio gives.

        With `pace`, the beliefs' sum is the capacity, and its idle part goes down the lending list.
        """
        allocation = self.allocation
        floors, caps = allocation.access_bps, allocation.max_access_bps
        if user not in allocation.lend_access:
            return floors[user]
        if not self._pace or not floors:
            return caps.get(user, math.inf)
        idle = sum(floor for other, floor in floors.items() if other not in active)
        for other in allocation.lend_access[: allocation.lend_access.index(user)]:
            if other in active:
                idle -= min(idle, caps.get(other, math.inf) - floors[other])
        return min(floors[user] + idle, caps.get(user, math.inf))
