"""Priority: the highest tier is planned on the whole hub, and each lower one on what is left.

A tier that cannot end on what is left works ahead: it uploads, computes and forwards what it can,
at the η that it would have on the whole hub. Whenever a tier ends, those below it are planned
again. Following this to the end gives every tier's finishing time.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from eih_agent.planning.problem import Capacity, Demand, Floats, Plan
from eih_agent.planning.shares import within
from eih_agent.planning.together import plan_together

# The lowest tiers beyond this count are planned as one, until higher ones have ended.
MAX_TIERS = 8

_CRUMB = 1e-7  # of a resource: what rounding leaves over is nobody's share
_COLUMNS = ("bandwidth_hz", "access_bps", "backhaul_bps", "compute_cps", "eta")

Indices = NDArray[np.intp]


def split_tiers(demand: Demand) -> list[Indices]:
    """The users of each tier, highest first, or nothing if fewer than two tiers have work."""
    if (priority := demand.priority) is None:
        return []
    busy = (demand.data_bits + demand.held_bits).nonzero()[0]
    levels = priority[busy]
    tiers: list[Indices] = []
    while len(busy) and len(tiers) < MAX_TIERS - 1:
        top = levels == levels[levels.argmax()]
        tiers.append(busy[top])
        busy, levels = busy[~top], levels[~top]
    if len(busy):
        tiers.append(busy)
    return tiers if len(tiers) > 1 else []


def plan_tiers(hub: Capacity, demand: Demand, members: Sequence[Indices], prefer: str) -> Plan:
    """The shares that hold now, and when each tier will end."""
    tiers = [_Tier(hub, demand, users, prefer) for users in members]
    _share_out(hub, tiers, first=0, now_s=0.0)

    shares = np.zeros((len(_COLUMNS), len(demand.data_bits)))
    bandwidth_hz, access_bps, backhaul_bps, compute_cps, eta = shares
    if demand.pinned_eta is not None:
        np.fmax(demand.pinned_eta, 0.0, out=eta)
    for tier in tiers:
        if tier.plan is None:
            eta[tier.users] = tier.alone().eta
        else:
            shares[:, tier.users] = [getattr(tier.plan, column) for column in _COLUMNS]
    takes_turns = any(tier.plan.takes_turns for tier in tiers if tier.plan)

    bottleneck = _run_to_the_end(hub, list(tiers))
    finish_s = np.zeros(len(eta))
    for tier in tiers:
        finish_s[tier.users] = tier.end_s
    return Plan(
        latency_s=max(tier.end_s for tier in tiers),
        bottleneck=bottleneck,
        bandwidth_hz=within(bandwidth_hz, hub.bandwidth_hz),
        access_bps=access_bps,
        backhaul_bps=within(backhaul_bps, hub.backhaul_bps),
        compute_cps=within(compute_cps, hub.compute_cps),
        eta=eta,
        finish_s=finish_s,
        takes_turns=takes_turns,
    )


class _Tier:
    """What a tier has left to do, and its plan, which is None while it can only wait."""

    def __init__(self, hub: Capacity, demand: Demand, users: Indices, prefer: str) -> None:
        self._hub, self._prefer, self.users = hub, prefer, users
        columns = {k: v[users] for k, v in vars(demand).items() if isinstance(v, np.ndarray)}
        self.demand = _changed(demand, **columns)
        self.held_bits = float(np.add.reduce(self.demand.held_bits))
        self.offered = hub
        self.plan: Plan | None = None
        self.end_s = math.inf
        self._alone: Plan | None = None

    def alone(self) -> Plan:
        if self._alone is None:
            self._alone = plan_together(self._hub, self.demand, self._prefer)
        return self._alone

    def take(self, left: Capacity, now_s: float) -> None:
        demand = self.demand
        self.offered, self.plan, self.end_s = left, None, math.inf
        cut_off = not left.bandwidth_hz and np.count_nonzero(demand.data_bits)
        # These two save planning for an end that plainly cannot come.
        blocked = not left.backhaul_bps and demand.output_ratio.dot(demand.data_bits)
        if left is self._hub:
            self.plan = self.alone()
        elif not (cut_off or blocked):
            self.plan = plan_together(left, demand, self._prefer)
        if self.plan is not None:
            self.end_s = now_s + self.plan.latency_s
        if self.end_s < math.inf or left is self._hub:
            return
        if not cut_off:
            ahead = _changed(demand, pinned_eta=self.alone().eta)
        elif self.held_bits and (left.backhaul_bps or left.compute_cps):
            ahead = _changed(demand, pinned_eta=self.alone().eta, data_bits=0 * demand.data_bits)
        else:
            return
        self.plan = plan_together(left, ahead, self._prefer)

    def advance(self, span_s: float, room_bits: float) -> None:
        """Follow the plan for a while. Output is forwarded before raw data."""
        if (plan := self.plan) is None:
            return
        demand = self.demand
        received = np.minimum(demand.data_bits, plan.access_bps * span_s)
        if self.end_s == math.inf and (intake := float(np.add.reduce(received))) > room_bits:
            received *= room_bits / intake
        raw = received if demand.stored_raw_bits is None else received + demand.stored_raw_bits
        to_compute = plan.eta * raw
        computed = np.fmin(to_compute, plan.compute_cps * span_s / demand.cycles_per_bit)
        output = demand.output_ratio * computed
        if demand.stored_output_bits is not None:
            output += demand.stored_output_bits
        link_bits = plan.backhaul_bps * span_s
        sent = np.minimum(output, link_bits)
        self.demand = _changed(
            demand,
            data_bits=demand.data_bits - received,
            stored_raw_bits=to_compute
            - computed
            + np.maximum(raw - to_compute - link_bits + sent, 0),
            stored_output_bits=output - sent,
        )
        self.held_bits = float(np.add.reduce(self.demand.held_bits))
        self._alone = None


def _share_out(hub: Capacity, tiers: Sequence[_Tier], first: int, now_s: float) -> None:
    """Plan the tiers from `first` down, starting with what that one is offered."""
    left = tiers[first].offered
    for tier in tiers[first:]:
        tier.take(left, now_s)
        if (plan := tier.plan) is None or tier is tiers[-1]:
            continue
        band_hz = _rest(left.bandwidth_hz, plan.bandwidth_hz)
        if hub.subchannel_hz:
            band_hz = (band_hz / hub.subchannel_hz + _CRUMB) // 1 * hub.subchannel_hz
        left = Capacity(
            bandwidth_hz=min(band_hz, left.bandwidth_hz),
            backhaul_bps=_rest(left.backhaul_bps, plan.backhaul_bps),
            compute_cps=_rest(left.compute_cps, plan.compute_cps),
            subchannel_hz=hub.subchannel_hz,
        )


def _run_to_the_end(hub: Capacity, tiers: list[_Tier]) -> str:
    """Settle every `end_s`. Returns the bottleneck of the tier that is waited for longest."""
    now_s, longest_s, bottleneck = 0.0, -1.0, "none"
    while tiers:
        index = min(range(len(tiers)), key=lambda index: tiers[index].end_s)
        ended = tiers.pop(index)
        assert ended.plan is not None  # the first tier always has one, and wins ties
        span_s = ended.end_s - now_s
        if span_s > longest_s:
            longest_s, bottleneck = span_s, ended.plan.bottleneck
        if span_s == math.inf:
            break
        with np.errstate(all="ignore"):
            for tier in tiers:
                room_bits = hub.storage_bits - sum(other.held_bits for other in tiers)
                tier.advance(span_s, max(room_bits, 0.0))
        now_s = ended.end_s
        if index < len(tiers):
            tiers[index].offered = ended.offered
            _share_out(hub, tiers, index, now_s)
    return bottleneck


def _rest(capacity: float, shares: Floats) -> float:
    rest = capacity - float(np.add.reduce(shares))
    return rest if rest > _CRUMB * capacity else 0.0


def _changed(demand: Demand, **columns: Floats) -> Demand:
    """`replace` without the checks and copies, for columns that come from checked ones."""
    changed = object.__new__(Demand)
    vars(changed).update(vars(demand), ids=(), **columns)
    return changed
