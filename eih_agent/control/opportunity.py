"""Whom to serve now, so that everybody is served while their channel is good.

With foresight, each moment would go to the user with the highest efficiency × price, at prices
that make all finish together. Without it, a user's price is guessed from two things:

- what it can expect later. Real channels drift, so only half of its lead over the others (in
  logarithms) is taken to last: the price goes as mean^(-1/2).
- how much airtime it still needs. A user that needs more cannot wait for its very best moments:
  the price goes as need^(1/4).

On a channel whose changes cannot be foreseen there is nothing to win, and the plan's own mix
keeps the CPU and the satellite fed. So the bandwidth follows the prices only as far as the
channels are seen to swing.
"""

import numpy as np

from eih_agent.control.situation import Situation
from eih_agent.planning.problem import Floats

_LASTING_SHARE = 0.5
_NEED_POWER = 0.25
_SHARPNESS = 32  # users within a few percent of the best share the moment: forecasts are no finer
_FULL_SWING = 0.1
_TINY = 1e-100


def bandwidth_weights(situation: Situation, planned_hz: Floats) -> tuple[Floats, Floats]:
    """Each user's part of the bandwidth (all 0 if nobody waits), and its merit, for lending."""
    demand = situation.demand
    mean = np.maximum(demand.spectral_efficiency, _TINY)
    need = demand.data_bits / mean
    merit: Floats = situation.forecast * (need**_NEED_POWER / mean**_LASTING_SHARE)
    if situation.overdue.any() and planned_hz.dot(~situation.overdue):
        # It may be gone. If it is not, a pause of a few seconds costs it little.
        merit, planned_hz = merit * ~situation.overdue, planned_hz * ~situation.overdue

    # Lower tiers keep what the plan left them. The top one shares out all the rest.
    top, kept = planned_hz, 0.0
    if demand.priority is not None and planned_hz.any():
        top = planned_hz * (demand.priority == demand.priority[planned_hz > 0].max())
        kept = (planned_hz - top) / situation.capacity.bandwidth_hz
    if not (top_hz := top.sum()):
        return top, merit
    weights = top / top_hz

    contest = merit * (top > 0)
    # A sensor at fixed power gains little from a wider band, so it has no use for bursts.
    if demand.snr_bandwidth_hz is None and (best := contest.max()):
        belief = min(1.0, weights.dot(situation.swing / mean) / _FULL_SWING)
        contest = (contest / best) ** _SHARPNESS
        weights = weights * (1 - belief) + contest * (belief / contest.sum())
    if demand.priority is not None:
        weights = kept + weights * max(0.0, 1 - np.sum(kept))
    return weights, merit
