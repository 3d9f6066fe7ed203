import math
from dataclasses import replace

import numpy as np
import pytest

from eih_agent import Demand, InputError
from tests.planning.reference import WORKED_HUB

TWO = Demand([1, 2], [1, 1], [1, 1], [0, 0], ids=("a", "b"))


@pytest.mark.parametrize("key", ["bandwidth_hz", "backhaul_bps", "compute_cps", "subchannel_hz"])
@pytest.mark.parametrize("value", [-1, math.nan, math.inf, "fast", 10**400], ids=range(5))
def test_an_impossible_capacity_is_named(key, value):
    with pytest.raises(InputError, match=f"{key} must be a number from 0"):
        replace(WORKED_HUB, **{key: value})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data_bits": [1, -1]}, "data_bits of user 'b' must be from 0"),
        ({"output_ratio": [math.nan, 0]}, "output_ratio of user 'a'"),
        ({"cycles_per_bit": [1, math.inf], "ids": ()}, "cycles_per_bit of user 1"),
        ({"pinned_eta": [math.nan, 1.5]}, "pinned_eta of user 'b' must be from 0 to 1, not 1.5"),
        ({"stored_raw_bits": [1]}, "stored_raw_bits has 1 values, but data_bits has 2"),
        ({"ids": ("a",)}, "ids has 1 values"),
        ({"spectral_efficiency": 3}, "spectral_efficiency must be a list of numbers"),
        ({"spectral_efficiency": ["x", 1]}, "spectral_efficiency must be a list of numbers"),
    ],
)
def test_an_impossible_demand_names_the_column_and_the_user(change, message):
    with pytest.raises(InputError, match=message):
        replace(TWO, **change)


def test_a_demand_keeps_its_own_copy():
    data = np.array([1.0, 2.0])
    demand = replace(TWO, data_bits=data)
    data[0] = -1
    assert list(demand.data_bits) == [1, 2]
