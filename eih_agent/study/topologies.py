"""The users of the paper's simulations, under a hub 1000 m up."""

import math

import numpy as np

from eih_agent.estimation.prior import air_to_ground_efficiency
from eih_agent.planning.problem import Demand, Floats
from eih_agent.settings.model import Radio
from eih_agent.study.experiments import MAX_DATA_BITS

_USERS = 4
_HEIGHT_M = _RADIUS_M = 1000.0
# Data, cycles per bit and output ratio.
_LEAST = (MAX_DATA_BITS / 10, 1000, 0.01)
_MOST = (MAX_DATA_BITS, 5000, 0.1)


def random_topologies(count: int, seed: int) -> list[Demand]:
    """Users spread evenly over a disc. A larger count begins with the same topologies."""
    return [_users(draw) for draw in np.random.default_rng(seed).random((count, _USERS, 4))]


def middle_user() -> Demand:
    """One user at the median of every range."""
    return _users(np.full((1, 4), 0.5))


def _users(quantiles: Floats) -> Demand:
    data, cost, ratio = (_LEAST + quantiles[:, 1:] * np.subtract(_MOST, _LEAST)).T
    places = [(_RADIUS_M * math.sqrt(area), 0.0, 0.0) for area in quantiles[:, 0]]
    efficiency = [air_to_ground_efficiency((0, 0, _HEIGHT_M), place, Radio()) for place in places]
    return Demand(data, np.array(efficiency), cost, ratio)
