"""What an operator should be told about the controller. Like the status, it changes nothing."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from eih_agent.control.controller import Controller
from eih_agent.planning.sizing import RESOURCES, least

Alert = dict[str, Any]  # a `kind`, a `text` for people, and the figures behind it

_NAMES_SHOWN = 3
_NEARLY_FULL = 0.95


def alerts(controller: Controller, now: float, deadline_left_s: float | None) -> list[Alert]:
    """The gravest first."""
    return [*_faults(controller), *_late(controller, now, deadline_left_s), *_users(controller)]


def alert(kind: str, text: str, **figures: object) -> Alert:
    return {"kind": kind, "text": text, **figures}


def _faults(controller: Controller) -> Iterator[Alert]:
    if error := controller.planner_error:
        yield alert("planner_failed", f"the planner failed, so the last schedule stands: {error}")
    if controller.beliefs.satellite.down:
        yield alert("satellite_down", "the satellite link is down")
    units = controller.units.by_name
    if lost := [name for name, unit in units.items() if unit.lost]:
        yield alert("unit_lost", f"lost contact with {_some(lost)}")
    if failed := [name for name, unit in units.items() if unit.error and not unit.lost]:
        error = units[failed[0]].error
        yield alert("unit_failed", f"{_some(failed)} cannot apply the schedule: {error}")


def _late(controller: Controller, now: float, deadline_left_s: float | None) -> Iterator[Alert]:
    latency_s, lands_s = controller.scheduler.latency_s, controller.beliefs.drone.lands_s
    limits = {"deadline": deadline_left_s, "battery": None if lands_s is None else lands_s - now}
    known = [(max(0.0, left_s), name) for name, left_s in limits.items() if left_s is not None]
    left_s, limit = min(known, default=(math.inf, None))
    needs = f"needs {latency_s:.0f} s" if latency_s < math.inf else "cannot finish"
    if latency_s > left_s:
        mend = _mend(controller, latency_s, left_s)
        ends = f"the {limit} leaves {left_s:.0f} s"
        text = f"the upload {needs} and {ends}; {_in_words(mend)}"
        yield alert("late", text, limit=limit, left_s=left_s, latency_s=latency_s, mend=mend)
    elif latency_s == math.inf and not controller.beliefs.satellite.down:
        bottleneck = controller.scheduler.bottleneck
        yield alert("stuck", f"the upload {needs}; the bottleneck is {bottleneck}")


def _mend(controller: Controller, latency_s: float, left_s: float) -> dict[str, float]:
    """Each change that would be enough by itself."""
    situation = controller.scheduler.situation(controller.beliefs.ledger.backlog())
    if situation.satellite_down or controller.planner_error or not left_s:
        return {}
    capacity, prefer = situation.capacity, situation.control.prefer
    mend = {}
    for resource in RESOURCES:
        amount = least(resource, capacity, situation.demand, left_s, prefer)
        if getattr(capacity, resource) < amount < math.inf:
            mend[resource] = amount
    if "backhaul_bps" in mend:
        mend["backhaul_bps"] += controller.scenario.hub.backhaul_reserve_bps
    if latency_s < math.inf:
        mend["data_share"] = left_s / latency_s
    return mend


def _in_words(mend: dict[str, float]) -> str:
    ways = [f"hub.{name}={_rounded_up(mend[name]):g}" for name in RESOURCES if name in mend]
    if "data_share" in mend:
        ways.append(f"{math.ceil(100 * (1 - mend['data_share']))}% less data")
    return f"it would take {' or '.join(ways)}" if ways else "no one change would mend that"


def _rounded_up(amount: float) -> float:
    step = 10.0 ** (math.floor(math.log10(amount)) - 2)
    return math.ceil(amount / step) * step


def _users(controller: Controller) -> Iterator[Alert]:
    beliefs = controller.beliefs
    if parked := [beliefs.columns.ids[index] for index in np.flatnonzero(beliefs.parking.reason)]:
        yield alert("users_parked", f"parked, and not in the predicted finish: {_some(parked)}")
    backlog = beliefs.ledger.backlog()
    stored_bits = backlog.raw_bits.sum() + backlog.output_bits.sum()
    if stored_bits > _NEARLY_FULL * controller.scenario.hub.storage_bits:
        yield alert("storage_full", "the hub's storage is nearly full, so uploads are held back")
    if unknown := controller.strangers:
        yield alert("unknown_users", f"reports name users that the settings lack: {_some(unknown)}")


def _some(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")
