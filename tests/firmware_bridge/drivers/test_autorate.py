"""The satellite rate under a ceiling."""

from firmware_bridge.drivers.autorate import Autorate


def test_a_ceiling_of_nothing_is_kept_and_can_be_lifted():
    rate = Autorate(1e6)
    rate.believe(0.0, 0.0, 0.0)
    rate.step(0.2, 0.2, 0.0, 0.0, 0.0)
    assert rate.rate_bps == 0
    rate.believe(0.0, 1e6, 0.4)
    assert rate.rate_bps == 8000
