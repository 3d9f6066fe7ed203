"""Whom to serve now, so that everybody is served while their channel is good.

With foresight, each moment would go to the user with the highest efficiency × price, at prices
that make all finish together. Without it, a user's price is guessed from two things:

- what it can expect later. Real channels drift, so only half of its lead over the others (in
  logarithms) is taken to last: the price goes as mean^(-1/2).
- how much airtime it still needs. A user that needs more cannot wait for its very best moments:
  the price goes as need^(1/4).

On a channel whose changes cannot be foreseen there is nothing to win. So the bandwidth follows the
prices only as far as the channels are seen to swing, and otherwise serves the queues.
"""

import numpy as np

from eih_agent.control.sequence import Queues
from eih_agent.control.situation import Shares, Situation
from eih_agent.planning.problem import Floats

_LASTING_SHARE = 0.5
_NEED_POWER = 0.25
_SHARPNESS = 32  # users within a few percent of the best share the moment: forecasts are no finer
_FULL_SWING = 0.1
# The radio's load over that of the CPU and the link: time to spare at the first, none at the last.
_FEEDING_LOADS = 0.6, 0.9
_EASY_LOADS = 1.0, 1.35
_PIPE_LOADS = 0.85, 0.97
_HURRY_POWER = 0.3
_TIER_STEP = 1e-4
_TINY = 1e-100


def prices(situation: Situation, queues: Queues) -> Floats:
    """What a bit of each user is worth now."""
    mean = np.maximum(situation.demand.spectral_efficiency, _TINY)
    price: Floats = queues.need**_NEED_POWER / mean**_LASTING_SHARE
    return price


def slot_weights(situation: Situation, price: Floats) -> Floats:
    """Prices for a radio that chooses each slot itself. A higher priority always outbids."""
    weights = np.maximum(price / max(price.max(initial=0.0), _TINY), _TIER_STEP**0.5)
    if situation.demand.priority is not None:
        levels, rank = np.unique(-situation.priority, return_inverse=True)
        weights *= _TIER_STEP ** (rank * min(1.0, 8 / len(levels)))
    return np.where(situation.paused, 0.0, weights)


def band_shares(situation: Situation, shares: Shares, queues: Queues, merit: Floats) -> Floats:
    """Each user's part of the bandwidth. All 0 if nobody waits."""
    demand, planned_hz = situation.demand, shares.bandwidth_hz
    hub_hz = situation.capacity.bandwidth_hz
    if not planned_hz.any():
        return planned_hz
    # Lower tiers keep what the plan left them. The top one shares out all the rest.
    top = planned_hz * (situation.priority == situation.priority[planned_hz > 0].max())
    kept = (planned_hz - top) / hub_hz
    parts = top / top.sum()
    mean = np.maximum(demand.spectral_efficiency, _TINY)
    belief = min(1.0, parts.dot(situation.swing / mean) / _FULL_SWING)
    queued = float(parts.dot(queues.queued))

    radio_load, pipe_load = top.sum() / hub_hz, _pipe_load(situation, shares)
    load = radio_load / pipe_load
    easy = _spare(load, _EASY_LOADS)
    # While the radio is not what holds the hub up, it favours short users, and those needed soon.
    hurry = (queues.soon() / np.maximum(queues.need, _TINY)) ** (_HURRY_POWER * easy)
    contest = merit * hurry * (top > 0)
    # A sensor at fixed power gains little from a wider band, so it has no use for bursts.
    if demand.snr_bandwidth_hz is None and (best := contest.max()):
        contest = (contest / best) ** _SHARPNESS
        parts = parts * (1 - belief) + contest * (belief / contest.sum())

    if queued:
        feed = queues.feed_bps() / (np.maximum(situation.forecast, _TINY) * hub_hz)
        most = queued * (1 - belief * (1 - _spare(load, _FEEDING_LOADS)))
        if (wanted := feed.sum()) > 1:
            # The band cannot keep these heads busy. That costs time, unless the pipe has spare.
            harmless = wanted * max(0.0, 1 - radio_load) / max(wanted - radio_load, _TINY)
            most = min(most, max(harmless, _spare(pipe_load, _PIPE_LOADS)))
        feed *= min(1.0, most / max(wanted, _TINY))
        movable = parts * queues.queued
        parts += feed - movable * min(1.0, feed.sum() / max(movable.sum(), _TINY))
        parts /= parts.sum()
    whole: Floats = kept + parts * max(0.0, 1 - kept.sum())
    return whole


def _pipe_load(situation: Situation, shares: Shares) -> float:
    cpu = shares.compute_cps.sum() / max(situation.capacity.compute_cps, _TINY)
    link = shares.backhaul_bps.sum() / max(situation.capacity.backhaul_bps, _TINY)
    return max(float(cpu + link) / 2, _TINY)


def _spare(load: float, loads: tuple[float, float]) -> float:
    return min(max((loads[1] - load) / (loads[1] - loads[0]), 0.0), 1.0)
