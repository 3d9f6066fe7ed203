"""The benches that are short enough for CI. They judge shares of a paced medium, not speed."""

import pytest

from tests.bench.links import on_the_air


@pytest.mark.slow
def test_on_shared_air_the_priority_sensor_goes_first_and_no_air_is_wasted():
    finished_s, forecast = on_the_air(pace=True, scale=0.5)
    # Alone it takes 10 s, and unpaced 30. Learning costs as much here as in the long form.
    assert finished_s["near"] <= 1.6 * 10
    assert max(finished_s.values()) <= 1.2 * 30
    assert forecast == pytest.approx(1, abs=0.2)
