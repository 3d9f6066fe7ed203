"""The paper's air-to-ground channel, which stands in until a user's reports arrive."""

import math
from collections.abc import Sequence
from typing import Protocol

from eih_agent.planning.fading import rayleigh_efficiency

_LIGHT_M_PER_S = 3e8  # as the paper rounds it
_EARTH_RADIUS_M = 6_371_009.0


class Propagation(Protocol):
    """What the channel model reads of the [radio] table."""

    @property
    def carrier_hz(self) -> float: ...
    @property
    def transmit_dbm(self) -> float: ...
    @property
    def noise_dbm(self) -> float: ...
    @property
    def los_loss_db(self) -> float: ...
    @property
    def nlos_loss_db(self) -> float: ...
    @property
    def los_a(self) -> float: ...
    @property
    def los_b(self) -> float: ...


def path_loss_db(hub_m: Sequence[float], user_m: Sequence[float], radio: Propagation) -> float:
    """Free-space loss, plus the excess loss weighted by the chance of a line of sight."""
    distance_m = max(math.dist(hub_m, user_m), 1.0)
    elevation_deg = math.degrees(math.asin(min(1.0, abs(hub_m[2] - user_m[2]) / distance_m)))
    in_sight = 1 / (1 + radio.los_a * math.exp(-radio.los_b * (elevation_deg - radio.los_a)))
    excess_db = in_sight * radio.los_loss_db + (1 - in_sight) * radio.nlos_loss_db
    return excess_db + 20 * math.log10(4 * math.pi * radio.carrier_hz * distance_m / _LIGHT_M_PER_S)


def air_to_ground_efficiency(
    hub_m: Sequence[float], user_m: Sequence[float], radio: Propagation
) -> float:
    snr_db = radio.transmit_dbm - path_loss_db(hub_m, user_m, radio) - radio.noise_dbm
    return rayleigh_efficiency(10 ** (snr_db / 10))


def offset_m(origin_deg: Sequence[float], place_deg: Sequence[float]) -> tuple[float, float]:
    """East and north from one (latitude, longitude) to another, on ground taken as flat."""
    east_deg = (place_deg[1] - origin_deg[1] + 180) % 360 - 180
    shrink = math.cos(math.radians((origin_deg[0] + place_deg[0]) / 2))
    return (
        math.radians(east_deg) * shrink * _EARTH_RADIUS_M,
        math.radians(place_deg[0] - origin_deg[0]) * _EARTH_RADIUS_M,
    )
