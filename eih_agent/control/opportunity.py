"""Whom to serve now, so that everybody is served while their channel is good."""

import numpy as np

from eih_agent.control.situation import Situation
from eih_agent.planning.problem import Floats


def bandwidth_weights(situation: Situation, planned_hz: Floats) -> Floats:
    mean = situation.demand.spectral_efficiency
    ratio = np.divide(situation.forecast, mean, out=np.ones(len(mean)), where=mean > 0)
    weights: Floats = planned_hz * np.minimum(ratio, 1e3) ** 12
    return weights
