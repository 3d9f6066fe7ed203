"""The units on the line: who they are, what they have applied, and who is due a schedule.

A unit has at most one schedule outstanding. Its ack, or its next hello, earns it the newest.
So a slow unit skips schedules, builds no queue and holds nobody up.
"""

import math
from dataclasses import asdict, dataclass, field

from eih_agent.control.columns import Saved
from firmware_bridge.protocol import Ack, Hello, ProtocolError, UnitMessage
from firmware_bridge.protocol.limits import MAX_UNITS

# A unit's newest message is never taken as older than this, however its clock drifts.
_LONGEST_LAG_S = 2.0


@dataclass(slots=True)
class UnitState:
    boot: int
    roles: list[str] = field(default_factory=list)
    heard_s: float = -math.inf
    lost: bool = False
    newest_time_s: float = -math.inf  # on the unit's clock
    clock_offset_s: float = math.inf
    behind_since_s: float = math.inf
    applied_epoch: int = 0
    applied_sequence: int = 0
    error: str | None = None
    fallback: bool = False
    alerts: dict[str, str] = field(default_factory=dict)

    @property
    def health(self) -> str:
        if self.lost:
            return "lost"
        return "failed" if self.error else "fallback" if self.fallback else "ok"

    def follow_clock(self, time_s: float, now: float) -> None:
        """The quickest message so far gives the offset between the two clocks."""
        offset_s = now - time_s
        if time_s >= self.newest_time_s:
            self.newest_time_s, self.behind_since_s = time_s, math.inf
            self.clock_offset_s = min(offset_s, max(self.clock_offset_s, offset_s - _LONGEST_LAG_S))
        elif now - self.behind_since_s > _LONGEST_LAG_S:  # not a late message: the clock went back
            self.newest_time_s, self.clock_offset_s = time_s, offset_s
        else:
            self.behind_since_s = min(self.behind_since_s, now)


class Units:
    def __init__(self, saved: Saved) -> None:
        self.by_name = {name: UnitState(**state) for name, state in saved.items()}
        self._ready: dict[str, tuple[int, int]] = {}  # may be sent anything newer than this

    def save(self) -> Saved:
        return {name: asdict(unit) for name, unit in self.by_name.items()}

    def hear(self, message: UnitMessage, now: float) -> tuple[UnitState, bool]:
        """The sender's state, and whether it has just joined or returned."""
        unit = self.by_name.get(message.unit)
        joined = unit is None or unit.lost or unit.boot != message.boot
        if unit is None:
            self._make_room()
            unit = self.by_name[message.unit] = UnitState(message.boot)
        elif unit.boot != message.boot:
            unit = self.by_name[message.unit] = UnitState(message.boot, unit.roles)
        unit.heard_s, unit.lost = now, False

        unit.follow_clock(message.time_s, now)
        return unit, joined

    def answered(self, name: str, answer: Hello | Ack) -> None:
        unit = self.by_name[name]
        if isinstance(answer, Hello) and answer.leaving and not unit.roles:
            self._remove(name)
            return
        if isinstance(answer, Hello):
            unit.roles, unit.fallback = sorted(set(answer.roles)), bool(answer.fallback)
            unit.alerts = dict(answer.alerts or {})
        else:
            unit.error = answer.error
            unit.fallback &= answer.error is not None
        if isinstance(answer, Hello) or answer.error is None:
            unit.applied_epoch, unit.applied_sequence = answer.epoch, answer.sequence
        # A unit acks only schedules, so one that does is owed them, though its hello be missed.
        if unit.roles or isinstance(answer, Ack):
            self._ready[name] = answer.epoch, answer.sequence

    def due(self, version: tuple[int, int]) -> list[str]:
        """Who should now be sent the schedule of this version. They are taken to have it."""
        names = [name for name, has in self._ready.items() if has < version]
        for name in names:
            del self._ready[name]
        return names

    def newly_lost(self, heard_before_s: float) -> list[str]:
        names = [n for n, u in self.by_name.items() if u.heard_s < heard_before_s and not u.lost]
        for name in names:
            self.by_name[name].lost = True
        return names

    def _make_room(self) -> None:
        if len(self.by_name) >= MAX_UNITS:
            name = min(self.by_name, key=lambda name: self.by_name[name].heard_s)
            if not self.by_name[name].lost:
                raise ProtocolError(f"the agent already serves its limit of {MAX_UNITS} units")
            self._remove(name)

    def _remove(self, name: str) -> None:
        del self.by_name[name]
        self._ready.pop(name, None)
