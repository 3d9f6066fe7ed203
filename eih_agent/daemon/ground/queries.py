"""Answers the ground's questions, and passes its commands on. Nothing is built until asked for."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from eih_agent.control.alerts import alerts
from eih_agent.control.status import by_need, hub_status, user_columns
from eih_agent.daemon.ground.commands import CHANGES, COMMAND_ID, Commands
from eih_agent.daemon.ground.link import Reply
from eih_agent.daemon.ground.roles import Holder
from eih_agent.daemon.live_settings import LiveSettings
from eih_agent.errors import InputError
from eih_agent.ground.wire import MAX_PAGE_USERS, Message
from eih_agent.settings import edits
from eih_agent.settings.fields import Integer, Kind, Place
from eih_agent.state.journal import ENTRIES_KEPT
from firmware_bridge.acceptor import Acceptor
from firmware_bridge.protocol.limits import MAX_USERS

_GLANCE_COLUMNS = (
    *("id", "state", "parked", "left_bits", "spectral_efficiency", "uncertainty", "age_s"),
    *("bandwidth_hz", "backhaul_bps", "compute_cps", "eta"),
)
_MOST_KEYS = 1000


class Queries:
    def __init__(self, live: LiveSettings, acceptors: Sequence[Acceptor] = ()) -> None:
        self.counts: Counter[str] = Counter()  # not the controller's, which a replay must match
        self._live = live
        self._acceptors = acceptors
        self._commands = Commands(live)
        self._questions: dict[str, Callable[[Message], Message]] = {
            "hello": lambda request: {"clock": self._commands.clock()},
            "status": self._status,
            "glance": self._glance,
            "get": self._get,
            "revisions": self._revisions,
            "keys": self._keys,
            "outcome": self._outcome,
        }

    def serve(self, request: Message, holder: Holder, reply: Reply) -> None:
        kind = request.get("type")
        if isinstance(kind, str) and kind in CHANGES:
            self._commands.serve(request, holder, reply)
        elif isinstance(kind, str) and kind in self._questions:
            reply({"revision": self._live.journal.revision} | self._questions[kind](request))
        else:
            raise InputError(f"type must be one of {', '.join([*self._questions, *CHANGES])}")

    def _status(self, request: Message, neediest_first: bool = False) -> Message:
        mission = self._live.mission
        controller, now = mission.controller, mission.now()
        first = _field(request, "first", Integer(0, MAX_USERS), 0)
        count = _field(request, "count", Integer(0, MAX_PAGE_USERS), MAX_PAGE_USERS)
        total = len(controller.scenario.users)
        order = by_need(controller) if neediest_first and total > count else range(total)
        left_s = mission.deadline_left_s(now)
        status = hub_status(controller, now)
        status["counts"] |= self.counts
        if recorder := self._live.recorder:
            status["counts"] |= recorder.counts()
        return status | {
            "handshakes": {
                "unfinished": sum(acceptor.unfinished for acceptor in self._acceptors),
                "dropped": sum(acceptor.dropped for acceptor in self._acceptors),
            },
            "deadline_left_s": left_s,
            "alerts": self._live.alerts() + alerts(controller, now, left_s),
            "users": user_columns(controller, now, order[first : first + count]),
        }

    def _glance(self, request: Message) -> Message:
        status = self._status(request, neediest_first=True)
        status["users"] = {name: status["users"][name] for name in _GLANCE_COLUMNS}
        status["alerts"] = [{"kind": a["kind"], "text": a["text"]} for a in status["alerts"]]
        del status["counts"], status["unknown_users"], status["time_s"], status["handshakes"]
        glance: Message = _rounded(status)
        return glance

    def _get(self, request: Message) -> Message:
        keys, document = request.get("keys", []), self._live.journal.document
        if type(keys) is not list or len(keys) > _MOST_KEYS or {*map(type, keys)} - {str}:
            raise InputError(f"keys must be a list of at most {_MOST_KEYS:,} dotted keys")
        return {"values": edits.look_up(document, keys) if keys else document}

    def _revisions(self, request: Message) -> Message:
        journal = self._live.journal
        count = _field(request, "count", Integer(1, ENTRIES_KEPT), 20)
        return {
            "revisions": [
                {name: value for name, value in entry.items() if name != "checksum"}
                | {"revertible": entry["revision"] in journal.documents}
                for entry in journal.entries[-count:]
            ]
        }

    def _keys(self, request: Message) -> Message:
        revoked = [Holder(n, "revoked", key) for key, n in self._live.journal.revoked.items()]
        return {"keys": [who._asdict() for who in (*self._live.admitted.values(), *revoked)]}

    def _outcome(self, request: Message) -> Message:
        journal = self._live.journal
        command_id = _field(request, "id", COMMAND_ID, None)
        if entry := journal.find(command_id):
            return {"outcome": "applied", "revision": entry["revision"]}
        if command_id in self._live.in_doubt:
            return {"outcome": "saving"}
        return {"outcome": "not_applied" if journal.would_remember(command_id) else "forgotten"}


def _field(request: Message, name: str, kind: Kind, default: object) -> Any:
    try:
        return kind.read(request.get(name, default), Place(""))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _rounded(value: Any) -> Any:
    """To the three digits that a screen shows, and as short as msgpack can write that."""
    if isinstance(value, float):
        rounded = float(f"{value:.3g}" if abs(value) >= 1 else f"{value:.2f}")
        return int(rounded) if rounded.is_integer() and abs(rounded) < 2**63 else rounded
    if isinstance(value, dict):
        return {
            key: item if key.endswith("_deg") else _rounded(item) for key, item in value.items()
        }
    return [_rounded(item) for item in value] if isinstance(value, list) else value
