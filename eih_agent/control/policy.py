"""From the paper's optimum to shares that fly.

`replan` and `once` use the optimum as it is. `adaptive` keeps its η, serves the shortest user
first, lends what is idle, and moves bandwidth to the users whose channel is good.
"""

import math
from dataclasses import replace

import numpy as np

from eih_agent.control.columns import Indices
from eih_agent.control.opportunity import band_shares, prices, slot_weights
from eih_agent.control.sequence import Queues
from eih_agent.control.situation import Shares, Situation
from eih_agent.estimation.ratio import Mask
from eih_agent.planning.optimum import compute_order, orchestrate
from eih_agent.planning.problem import Floats
from eih_agent.planning.uplink import usable_hz

_PROBING_SHARE = 0.01  # of the bandwidth, for all parked users together
_LIFELINE_SHARE = 0.01  # of the bandwidth, split evenly so that nobody starves
_SAMPLING_SHARE = 0.01  # of the CPU, to measure ρ and ζ of users that the plan does not compute
_STORAGE_KEPT_FREE = 0.01


def decide(situation: Situation) -> Shares:
    adaptive = situation.control.policy == "adaptive"
    capacity = situation.capacity
    if adaptive and capacity.subchannel_hz:
        # Taking turns makes the whole subchannels as good as one band.
        whole_hz = usable_hz(capacity.bandwidth_hz, capacity.subchannel_hz)
        capacity = replace(capacity, bandwidth_hz=whole_hz, subchannel_hz=None)
    plan = orchestrate(capacity, situation.demand, prefer=situation.control.prefer)
    shares = Shares(
        plan.latency_s,
        plan.bottleneck,
        plan.bandwidth_hz,
        plan.backhaul_bps,
        plan.compute_cps,
        plan.eta,
    )
    if situation.control.policy == "once":
        return shares
    queues = Queues(situation, shares) if adaptive else None
    if queues:
        _follow_the_channel(situation, shares, queues, capacity.bandwidth_hz)
    if situation.parked.any():
        _probe_the_parked(situation, shares, capacity.bandwidth_hz)
    if capacity.storage_bits < math.inf:
        _spare_the_storage(situation, shares, plan.bandwidth_hz, queues)
    if queues:
        queues.move_floors_to_the_heads(shares.bandwidth_hz * situation.forecast)
        _sample_the_workloads(situation, shares)
        _keep_room_for_sleepers(situation, shares)
    if adaptive or situation.satellite_down:
        _lend_the_pipe(situation, shares, queues)
    return shares


def _follow_the_channel(
    situation: Situation, shares: Shares, queues: Queues, hub_hz: float
) -> None:
    demand = situation.demand
    waiting = demand.data_bits > 0
    price = prices(situation, queues)
    merit = situation.forecast * price
    parts = band_shares(situation, shares, queues, merit)
    if parts.any():
        lifeline = _LIFELINE_SHARE / np.count_nonzero(waiting)
        parts = parts * (1 - _LIFELINE_SHARE) + lifeline * waiting
    else:  # data that nobody has announced can still come in
        parts = np.where(situation.paused | situation.parked, 0.0, 1.0)
    shares.bandwidth_hz = _fill(hub_hz, parts, demand.max_bandwidth_hz)
    weak = situation.parked & ~situation.doubted
    order = np.lexsort((-merit, ~situation.doubted, -situation.priority, weak))
    shares.lend_bandwidth = order[~situation.paused[order]].tolist()
    shares.weights = slot_weights(situation, price)


def _keep_room_for_sleepers(situation: Situation, shares: Shares) -> None:
    """A floor is lost on a sleeper. Band that is in no floor reaches it the moment it wakes."""
    doubted, awake = situation.doubted, (situation.demand.data_bits > 0) & ~situation.doubted
    if not (doubted.any() and awake.any() and shares.lend_bandwidth):
        return
    rank, hertz = situation.priority, shares.bandwidth_hz
    peers = np.count_nonzero(doubted & (rank == rank[awake].max()))
    room = 1.0 if rank[doubted].max() > rank[awake].max() else peers / (peers + awake.sum())
    probe_hz = _PROBING_SHARE * hertz.sum() / np.count_nonzero(doubted)
    kept = 1 - room * (1 - _LIFELINE_SHARE)
    shares.bandwidth_hz = np.where(doubted, np.minimum(hertz, probe_hz), hertz * kept)


def _sample_the_workloads(situation: Situation, shares: Shares) -> None:
    """A user whose ρ is set too high would never be computed on, and so never be found out."""
    demand = situation.demand
    sampled = situation.unmeasured & (shares.compute_cps == 0)
    sampled &= demand.data_bits + situation.backlog.raw_bits > 0
    if demand.pinned_eta is not None:
        sampled &= np.isnan(demand.pinned_eta)
    if sampled.any() and situation.capacity.compute_cps:
        hub_cps = situation.capacity.compute_cps
        probes = _fill(_SAMPLING_SHARE * hub_cps, sampled.astype(float), demand.max_compute_cps)
        shares.compute_cps = _beside(shares.compute_cps, probes, hub_cps)
        shares.eta = np.where(sampled, np.maximum(shares.eta, _SAMPLING_SHARE), shares.eta)


def _lend_the_pipe(situation: Situation, shares: Shares, queues: Queues | None) -> None:
    """Each goes down its own queue. Then the CPU takes the cheapest, the satellite the dearest."""
    demand = situation.demand
    cheapest_first = compute_order(demand.cycles_per_bit, demand.output_ratio)
    to_forward = ~situation.paused
    to_compute = to_forward & (demand.output_ratio < 1)
    if demand.pinned_eta is not None:
        free = np.isnan(demand.pinned_eta)
        to_compute = (to_compute & free) | (to_forward & (demand.pinned_eta == 1))
        to_forward &= free | (demand.pinned_eta == 0)
    if situation.control.prefer == "fewest_satellite_bits" and shares.bottleneck == "access":
        to_forward &= shares.eta < 1

    def ranked(order: Indices, listed: Mask, rank: Floats) -> list[int]:
        order = order[np.lexsort((rank[order], -situation.priority[order]))]
        indices: list[int] = order[listed[order]].tolist()
        return indices

    cpu_rank = link_rank = np.zeros(len(cheapest_first))
    if queues:
        cpu_rank = np.where(queues.queued & (shares.eta == 1), queues.cpu_rank, math.inf)
        link_rank = np.where(
            queues.queued & (shares.eta <= _SAMPLING_SHARE), queues.link_rank, math.inf
        )
    shares.lend_compute = ranked(cheapest_first, to_compute, cpu_rank)
    shares.lend_backhaul = ranked(cheapest_first[::-1], to_forward, link_rank)


def _probe_the_parked(situation: Situation, shares: Shares, hub_hz: float) -> None:
    others_wait = situation.demand.data_bits.any()
    probing_hz = hub_hz * (_PROBING_SHARE if others_wait else 1.0)
    probes = _fill(probing_hz, situation.parked.astype(float), situation.demand.max_bandwidth_hz)
    shares.bandwidth_hz = _beside(shares.bandwidth_hz, probes, hub_hz)


def _spare_the_storage(
    situation: Situation, shares: Shares, planned_hz: Floats, queues: Queues | None
) -> None:
    """Take in no more than leaves the hub, plus what would fill the room in two ticks."""
    demand, storage_bits = situation.demand, situation.capacity.storage_bits
    horizon_s = 2 * situation.control.tick_s
    drain_bps = 0.0
    if not situation.satellite_down:
        cost = demand.cycles_per_bit
        computed_bps = shares.eta * (demand.data_bits + situation.backlog.raw_bits)
        computed_bps /= shares.latency_s or math.inf
        np.divide(shares.compute_cps, cost, out=computed_bps, where=cost > 1e-9)
        drain_bps = shares.backhaul_bps.sum() + computed_bps.dot(1 - demand.output_ratio)
    room_bits = storage_bits * (1 - _STORAGE_KEPT_FREE) - situation.stored_bits
    intake_bps = max(0.0, drain_bps + room_bits / horizon_s)
    efficiency = np.maximum(situation.forecast, demand.spectral_efficiency)
    if shares.bandwidth_hz.dot(efficiency) <= intake_bps:
        return
    # The plan's own mix keeps both the CPU and the satellite fed.
    mix_hz = shares.bandwidth_hz
    if planned_hz.any():
        mix_hz = np.where(situation.parked, mix_hz, planned_hz)
    if queues and queues.queued.any():
        mix_hz = shares.bandwidth_hz
        feed_hz = queues.feed_bps() / np.maximum(efficiency, 1e-100)
        hub_hz = situation.capacity.bandwidth_hz
        feed_hz *= min(1.0, hub_hz / max(feed_hz.sum(), 1e-100))
        rest = max(1 - feed_hz.dot(efficiency) / max(intake_bps, 1e-100), _LIFELINE_SHARE)
        mix_hz = feed_hz + mix_hz * (rest * max(intake_bps, 1e-9) / mix_hz.dot(efficiency))
    hub_hz = min(shares.bandwidth_hz.sum(), mix_hz.sum() * intake_bps / mix_hz.dot(efficiency))
    bandwidth_hz = _fill(hub_hz, mix_hz, demand.max_bandwidth_hz)
    if demand.priority is not None and room_bits > -storage_bits * _STORAGE_KEPT_FREE:
        # What is kept free is for those who outrank the users that filled the storage.
        fullest = np.argmax(situation.backlog.raw_bits + situation.backlog.output_bits)
        urgent_hz = planned_hz * (demand.priority > demand.priority[fullest])
        others_hz = bandwidth_hz * (urgent_hz == 0)
        bandwidth_hz = _beside(others_hz, urgent_hz, situation.capacity.bandwidth_hz)
    shares.bandwidth_hz = bandwidth_hz
    shares.lend_bandwidth = ()


def _fill(total: float, weights: Floats, caps: Floats | None) -> Floats:
    """`total` split by `weights`. What a cap refuses goes to the others."""
    if not weights.any():
        return np.zeros(len(weights))
    weights = weights / float(weights.sum())
    if caps is None:
        return total * weights
    sharing = np.flatnonzero(weights > 1e-200)
    limits = np.minimum(caps[sharing], total)
    order = np.argsort(limits / weights[sharing])
    weight, limit = weights[sharing][order], limits[order]
    # Each candidate caps those before it and shares the rest; the true level is the highest.
    levels = (total - (np.cumsum(limit) - limit)) / np.cumsum(weight[::-1])[::-1]
    shares: Floats = np.minimum(levels.max() * weights, caps)
    return shares


def _beside(shares: Floats, extra: Floats, capacity: float) -> Floats:
    """`shares` and `extra` together, with `shares` shrunk as far as needed."""
    room, used = max(0.0, capacity - float(extra.sum())), float(shares.sum())
    together: Floats = extra + (shares * (room / used) if used > room else shares)
    return together
