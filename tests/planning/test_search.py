import math

import pytest

from eih_agent.planning.search import MAX_STEPS, least_passing


@pytest.mark.parametrize(
    ("excess", "low", "high", "most_steps"),
    [
        pytest.param(lambda x: 3 - x, 1, 10, 4, id="line"),
        pytest.param(lambda x: 9 / x**2 - 1, 1, 10, 20, id="curve"),
        pytest.param(lambda x: 1 if x < 3 else -1e-300, 0, 1e308, MAX_STEPS - 1, id="cliff"),
        pytest.param(lambda x: math.inf if x < 3 else -1, 1e-300, 1e300, 50, id="infinite"),
    ],
)
def test_the_answer_passes_and_comes_in_few_steps(excess, low, high, most_steps):
    tried = []
    answer = least_passing(lambda x: tried.append(x) or excess(x), low, high)
    assert 3 <= answer <= 3 * (1 + 1e-10) and len(tried) <= most_steps


def test_a_low_end_that_passes_is_the_answer():
    assert least_passing(lambda x: 3 - x, 5, 10) == 5
