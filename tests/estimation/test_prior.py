import numpy as np
import pytest

from eih_agent.estimation.prior import air_to_ground_efficiency, offset_m, path_loss_db
from eih_agent.settings.model import Radio


@pytest.mark.parametrize(
    ("out_m", "loss_db", "efficiency"),
    [(0, 107.8103, 11.192239), (500, 108.7794, 10.870974), (1000, 110.8207, 10.194769)],
)
def test_worked_values(out_m, loss_db, efficiency):
    hub, user = (7, -3, 1020), (7 + 0.6 * out_m, -3 + 0.8 * out_m, 20)
    assert path_loss_db(hub, user, Radio()) == pytest.approx(loss_db, abs=5e-5)
    assert air_to_ground_efficiency(hub, user, Radio()) == pytest.approx(efficiency, abs=5e-7)


@pytest.mark.parametrize("height_m", [0, 1000])
def test_efficiency_falls_with_distance_and_stays_positive(height_m):
    found = [
        air_to_ground_efficiency((0, 0, height_m), (out_m, 0, 0), Radio())
        for out_m in (0, 10, 1e3, 1e5, 1e9)
    ]
    assert found == sorted(found, reverse=True)
    assert 0 < found[-1] < found[0] < 40


@pytest.mark.parametrize(
    ("origin", "place"),
    [((54.36, 10.17), (54.37, 10.15)), ((-17.0, 179.99), (-17.01, -179.99)), ((0, 0), (0, 0.01))],
)
def test_offsets_match_the_tangent_plane_of_a_sphere(origin, place):
    def point(degrees):
        lat, lon = np.radians(degrees)
        return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    up = point(origin)
    east = np.cross([0, 0, 1], up) / np.hypot(*up[:2])
    chord = (point(place) - up) * 6_371_009
    expected = chord @ east, chord @ np.cross(up, east)
    assert offset_m(origin, place) == pytest.approx(expected, abs=0.5)
