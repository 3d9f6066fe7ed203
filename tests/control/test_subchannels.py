import numpy as np
import pytest

from eih_agent.control.columns import Columns
from eih_agent.control.subchannels import Subchannels


@pytest.mark.parametrize(("users", "subchannels"), [(3, 1), (10, 4), (5, 12), (200, 7)])
def test_over_time_each_user_gets_its_fraction_of_whole_subchannels(users, subchannels):
    random = np.random.default_rng(users)
    wanted = subchannels * random.dirichlet(np.ones(users))
    turns = Subchannels(Columns([str(number) for number in range(users)]))
    spans = random.uniform(0.1, 1, 600)  # schedules do not last equally long
    grants = np.array([turns.grant(wanted, subchannels, None, s) for s in [0, *spans[:-1]]])
    assert np.array_equal(grants, grants.round())
    assert (grants.sum(axis=1) == subchannels).all()
    assert spans @ grants == pytest.approx(spans.sum() * wanted, abs=1.5)


def test_a_turn_never_passes_a_cap():
    turns = Subchannels(Columns(["narrow", "wide"]))
    grants = [turns.grant(np.array([1.5, 2.5]), 4, np.array([1.5, 9]), 1) for _ in range(10)]
    assert {grant[0] for grant in grants} == {1}
