"""Priority: the highest tier is planned on the whole hub, and each lower one on what is left.

A tier that cannot end on what is left works ahead: it uploads, computes and forwards what it can,
at the η that the closed form gives it on the whole hub. Whenever a tier ends, those below it are
planned again. Following this to the end gives every tier's finishing time.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from eih_agent.planning.arithmetic import rates, within
from eih_agent.planning.problem import Capacity, Demand, Floats, Plan
from eih_agent.planning.single_tier import Optimum
from eih_agent.planning.uplink import uplink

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
            eta[tier.users] = tier.waiting_eta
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

    @cached_property
    def waiting_eta(self) -> Floats:
        """The exact η depends on what is left when the wait ends, so no search is spent on it."""
        demand, hub = self.demand, self._hub
        plain = _changed(demand, max_compute_cps=None, max_bandwidth_hz=None, snr_bandwidth_hz=None)
        band = Capacity(hub.bandwidth_hz, hub.backhaul_bps, hub.compute_cps)
        optimum = Optimum(band, plain, self._prefer)
        if demand.max_compute_cps is None:
            return optimum.eta
        raw = demand.data_bits + (0.0 if demand.stored_raw_bits is None else demand.stored_raw_bits)
        affordable = np.fmax(demand.max_compute_cps * optimum.latency_s, 0.0)
        eta: Floats = np.fmin(optimum.eta, affordable / (demand.cycles_per_bit * raw))
        return eta if demand.pinned_eta is None else np.fmax(eta, demand.pinned_eta)

    def take(self, left: Capacity, now_s: float) -> None:
        demand = self.demand
        self.offered, self.plan, self.end_s = left, None, math.inf
        cut_off = not left.bandwidth_hz and np.count_nonzero(demand.data_bits)
        # These two save planning for an end that plainly cannot come.
        blocked = not left.backhaul_bps and demand.output_ratio.dot(demand.data_bits)
        highest = left is self._hub
        if highest or not (cut_off or blocked):
            optimum = Optimum(left, demand, self._prefer)
            self.plan = optimum.plan() if highest or optimum.latency_s < math.inf else None
        if self.plan is not None:
            self.end_s = now_s + self.plan.latency_s
        elif not cut_off or self.held_bits:
            self.plan = self._work_ahead(left)

    def _work_ahead(self, left: Capacity) -> Plan:
        """All that is left, in proportion to the work that it can do."""
        demand, eta = self.demand, self.waiting_eta
        link = uplink(demand, left.bandwidth_hz, left.subchannel_hz)
        bandwidth_hz, access_bps = link.shares(math.inf)
        raw = np.where(access_bps > 0, demand.data_bits, 0.0)
        if demand.stored_raw_bits is not None:
            raw += demand.stored_raw_bits
        computed = raw * eta
        bits = raw - computed + demand.output_ratio * computed
        if demand.stored_output_bits is not None:
            bits += demand.stored_output_bits
        compute_cps = rates(demand.cycles_per_bit * computed, left.compute_cps, math.inf)
        if demand.max_compute_cps is not None:
            compute_cps = np.minimum(compute_cps, demand.max_compute_cps)
        return Plan(
            latency_s=math.inf,
            bottleneck="none",
            bandwidth_hz=bandwidth_hz,
            access_bps=access_bps,
            backhaul_bps=rates(bits, left.backhaul_bps, math.inf),
            compute_cps=compute_cps,
            eta=eta,
            takes_turns=link.takes_turns,
        )

    def advance(self, plan: Plan, span_s: float, room_bits: float) -> None:
        """Follow the plan for a while. Output is forwarded before raw data."""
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
        unforwarded = np.maximum(raw - to_compute - (link_bits - sent), 0.0)
        self.demand = _changed(
            demand,
            data_bits=demand.data_bits - received,
            stored_raw_bits=to_compute - computed + unforwarded,
            stored_output_bits=output - sent,
        )
        self.held_bits = float(np.add.reduce(self.demand.held_bits))
        vars(self).pop("waiting_eta", None)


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
        for tier in tiers:
            if tier.plan is not None:
                room_bits = hub.storage_bits - sum(other.held_bits for other in tiers)
                tier.advance(tier.plan, span_s, max(room_bits, 0.0))
        now_s = ended.end_s
        if index < len(tiers):
            tiers[index].offered = ended.offered
            _share_out(hub, tiers, index, now_s)
    return bottleneck


def _rest(capacity: float, shares: Floats) -> float:
    rest = capacity - float(np.add.reduce(shares))
    return rest if rest > _CRUMB * capacity else 0.0


def _changed(demand: Demand, **columns: Floats | None) -> Demand:
    """`replace` without the checks and copies, for columns that come from checked ones."""
    changed = object.__new__(Demand)
    vars(changed).update(vars(demand), ids=(), **columns)
    return changed
