"""Sooner at no cost: users finish one after another, shortest first, and the last as soon as ever.

The optimum fixes how much of each user the CPU and the satellite take, and leaves the order free.
So each of the two works through a queue of its own, and the radio feeds the heads of both.
Users with a cap or a split that the operator pinned need all the time there is, and stay out.
"""

import numpy as np

from eih_agent.control.columns import Indices
from eih_agent.control.situation import Shares, Situation
from eih_agent.estimation.ratio import Mask
from eih_agent.planning.problem import Floats

_KEPT_SHARE = 0.01  # of its planned floors, so that nobody behind the head stands still
_LOOK_AHEAD_TICKS = 6
_FILL_TICKS = 3
_SOON_TICKS = 20
_LEAST_STORE_TICKS = 4
_LEAN = 0.5
_LAST_TICKS = 2  # the end is left to the plan, which makes both queues end together
_TINY = 1e-100


class Queues:
    def __init__(self, situation: Situation, shares: Shares) -> None:
        demand, capacity, backlog = situation.demand, situation.capacity, situation.backlog
        self._situation, self._shares = situation, shares
        self._tick_s = situation.control.tick_s
        raw = demand.data_bits + backlog.raw_bits
        self._cost = np.maximum(demand.cycles_per_bit, _TINY)
        self._cycles = shares.eta * raw * self._cost
        self._raw_bits = (1 - shares.eta) * raw
        self.need = demand.data_bits / np.maximum(demand.spectral_efficiency, _TINY)
        self.queued = _free_to_wait(situation, raw + backlog.output_bits > 0)
        self.queued &= _LAST_TICKS * self._tick_s < shares.latency_s < np.inf
        if shares.bottleneck == "access" and not situation.swing.any():
            # Nothing gathers in the store, so a user that is split must arrive as it is used.
            self.queued &= (shares.eta == 0) | (shares.eta == 1)
        # With no room to gather a head's data, only the plan's own mix keeps everything busy.
        self.queued &= (
            capacity.storage_bits * shares.latency_s
            >= _LEAST_STORE_TICKS * self._tick_s * raw.sum()
        )
        # The link's rate is a guess, and decides who is computed on. Users for whom that could
        # go either way should be left for the end.
        price = self._cost / np.maximum(1 - demand.output_ratio, 0.01)
        lean = (price / np.exp(np.log(price).mean() if price.size else 0.0)) ** _LEAN
        air_s = self.need / max(capacity.bandwidth_hz, _TINY)
        cpu_s = raw * self._cost / max(capacity.compute_cps, _TINY)
        link_s = (raw + backlog.output_bits) / max(capacity.backhaul_bps, _TINY)
        self.cpu_rank = np.maximum(cpu_s, air_s) * lean
        self.link_rank = np.maximum(link_s, air_s) / lean
        self._cpu_order, self._link_order = (
            order[self.queued[order]] for order in map(np.argsort, (self.cpu_rank, self.link_rank))
        )
        self._cpu_cps = float(shares.compute_cps.dot(self.queued))
        self._link_bps = float(shares.backhaul_bps.dot(self.queued))

    def soon(self) -> Floats:
        """1 for a user whose next bits the hub needs now, and less the longer they can wait."""
        stored, eta = self._situation.backlog.raw_bits, self._shares.eta
        wait_s = []
        for order, work, held, rate in (
            (self._cpu_order, self._cycles, stored * self._cost, self._cpu_cps),
            (self._link_order, self._raw_bits, stored, self._link_bps),
        ):
            ahead = held.copy()
            ahead[order] += np.cumsum(work[order]) - work[order]
            wait_s.append(ahead / max(rate, _TINY))
        needed_s = np.minimum(np.where(eta > 0.5, *wait_s), self._shares.latency_s) * self.queued
        soon: Floats = 1 / (1 + needed_s / (_SOON_TICKS * self._tick_s))
        return soon

    def feed_bps(self) -> Floats:
        """What the radio should bring in now, so that the heads never wait for data."""
        ahead_s, demand = _LOOK_AHEAD_TICKS * self._tick_s, self._situation.demand
        computed = _dealt(self._cpu_cps * ahead_s, self._cycles, self._cpu_order) / self._cost
        output_bits = computed.dot(demand.output_ratio)
        sent = _dealt(self._link_bps * ahead_s - output_bits, self._raw_bits, self._link_order)
        lacking = np.clip(computed + sent - self._situation.backlog.raw_bits, 0, demand.data_bits)
        # A user's last bits come at full speed, or they would only ever dwindle.
        ending = (lacking >= demand.data_bits * (1 - 1e-9)) * float(
            np.sum(computed + sent) / ahead_s
        )
        feed_bps = np.maximum(lacking / (_FILL_TICKS * self._tick_s), ending)
        most_bps: Floats = np.minimum(feed_bps, _FILL_TICKS * demand.data_bits / self._tick_s)
        return most_bps

    def move_floors_to_the_heads(self, arriving_bps: Floats) -> None:
        """A head gets only what it has data for, so a unit that cannot lend does not idle."""
        if not self.queued.any():
            return
        shares, tick_s, backlog = self._shares, self._tick_s, self._situation.backlog
        demand = self._situation.demand
        at_hand = backlog.raw_bits + np.minimum(arriving_bps * tick_s, demand.data_bits)
        usable = np.minimum(shares.eta * at_hand * self._cost, self._cycles) / tick_s
        shares.compute_cps = self._refloored(
            shares.compute_cps, self._cpu_cps, (usable, self._cpu_order)
        )
        computed_bps = np.minimum(shares.compute_cps, usable) / self._cost
        output_bps = backlog.output_bits / tick_s + computed_bps * demand.output_ratio
        usable = np.minimum((1 - shares.eta) * at_hand, self._raw_bits) / tick_s
        shares.backhaul_bps = self._refloored(
            shares.backhaul_bps,
            self._link_bps,
            (output_bps, self._cpu_order),
            (usable, self._link_order),
        )

    def _refloored(self, planned: Floats, total: float, *rounds: tuple[Floats, Indices]) -> Floats:
        if not total:
            return planned
        given, left = np.zeros(len(planned)), total * (1 - _KEPT_SHARE)
        for wanted, order in rounds:
            given += _dealt(left - float(given.sum()), wanted, order)
        rest = max(0.0, 1 - float(given.sum()) / total)
        return np.where(self.queued, given + planned * rest, planned)


def _dealt(total: float, wanted: Floats, order: Indices) -> Floats:
    """`total` handed down a queue, each taking what it wants."""
    given, queue = np.zeros(len(wanted)), np.minimum(wanted[order], max(total, 0.0))
    given[order] = np.minimum(np.maximum(total - (queue.cumsum() - queue), 0.0), queue)
    return given


def _free_to_wait(situation: Situation, has_data: Mask) -> Mask:
    demand, capacity = situation.demand, situation.capacity
    free = has_data & ~situation.paused
    if demand.priority is not None and free.any():
        free &= demand.priority == demand.priority[free].max()
    if demand.max_compute_cps is not None:
        free &= demand.max_compute_cps >= capacity.compute_cps
    if demand.max_bandwidth_hz is not None:
        free &= demand.max_bandwidth_hz >= capacity.bandwidth_hz
    if demand.snr_bandwidth_hz is not None:
        free &= demand.snr_bandwidth_hz == np.inf
    if demand.pinned_eta is not None:
        free &= ~((demand.pinned_eta > 0) & (demand.pinned_eta < 1))
    return free
