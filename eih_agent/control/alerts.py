"""What an operator should be told about the controller. Like the status, it changes nothing."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from eih_agent.control.controller import Controller
from eih_agent.planning.optimum import orchestrate
from eih_agent.planning.sizing import RESOURCES, latency_with, least, meets

Alert = dict[str, Any]  # a `kind`, a `text` for people, and the figures behind it
Mend = dict[str, float]

_NAMES_SHOWN = 3
_UNIT_ALERTS_SHOWN = 16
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
    own = ((name, *a) for name, unit in units.items() if not unit.lost for a in unit.alerts.items())
    for name, kind, text in islice(own, _UNIT_ALERTS_SHOWN):
        yield alert(kind, f"{name}: {text}", unit=name)


def _late(controller: Controller, now: float, deadline_left_s: float | None) -> Iterator[Alert]:
    if controller.planner_error:  # there is no prediction to judge
        return
    latency_s, lands_s = controller.scheduler.latency_s, controller.beliefs.drone.lands_s
    limits = {"deadline": deadline_left_s, "battery": None if lands_s is None else lands_s - now}
    known = [(max(0.0, left_s), name) for name, left_s in limits.items() if left_s is not None]
    left_s, limit = min(known, default=(math.inf, None))
    needs = f"needs {latency_s:.0f} s" if latency_s < math.inf else "cannot finish"
    if latency_s > left_s:
        mends = _mends(controller, latency_s, left_s)
        text = f"the upload {needs} and the {limit} leaves {left_s:.0f} s"
        if mends:
            text += f"; it would take {', or '.join(map(_in_words, mends))}"
        yield alert("late", text, limit=limit, left_s=left_s, latency_s=latency_s, mends=mends)
    elif latency_s == math.inf and not controller.beliefs.satellite.down:
        bottleneck = controller.scheduler.bottleneck
        yield alert("stuck", f"the upload {needs}; the bottleneck is {bottleneck}")


def _mends(controller: Controller, latency_s: float, left_s: float) -> list[Mend]:
    """Ways to finish in time: more of one resource, else more of several, or less data."""
    situation = controller.scheduler.situation(controller.beliefs.ledger.backlog())
    if situation.satellite_down or not left_s:
        return []
    capacity, demand, prefer = situation.capacity, situation.demand, situation.control.prefer
    mends = []
    for resource in RESOURCES:
        amount = least(resource, capacity, demand, left_s, prefer)
        if getattr(capacity, resource) < amount < math.inf:
            mends.append({resource: amount})
    if not mends and latency_s < math.inf:
        # Today's plan, run faster. A user's own caps may still be in the way.
        plan = orchestrate(capacity, demand, prefer=prefer)
        faster = {r: float(getattr(plan, r).sum()) * plan.latency_s / left_s for r in RESOURCES}
        faster = {r: amount for r, amount in faster.items() if amount > getattr(capacity, r)}
        if faster and meets(latency_with(capacity, demand, prefer, **faster), left_s):
            mends.append(faster)
    for mend in mends:
        if "backhaul_bps" in mend:
            mend["backhaul_bps"] += controller.scenario.hub.backhaul_reserve_bps
    return [*mends, {"data_share": left_s / latency_s}] if latency_s < math.inf else mends


def _in_words(mend: Mend) -> str:
    if "data_share" in mend:
        return f"{math.ceil(100 * (1 - mend['data_share']))}% less data"
    return " and ".join(f"{name}={_rounded_up(amount):.3g}" for name, amount in mend.items())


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
