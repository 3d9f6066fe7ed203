import pytest

from eih_agent.estimation.satellite import SatelliteEstimator

MEMORY_S = 30


def after(reports, link=None, granted_bps=1e12):
    link = link or SatelliteEstimator(1e6, 1e6)
    for rate_bps, saturated in reports:
        link.add(max(link.last_time_s, 0) + 1, rate_bps, saturated, MEMORY_S, granted_bps)
    return link


def test_a_saturated_link_shows_its_capacity():
    assert after([(2.4e6, True), (1.6e6, True)] * 100).rate_bps == pytest.approx(2e6, rel=0.01)


def test_a_new_rate_is_believed_within_seconds():
    assert after([(1e6, True)] * 100 + [(1e5, True)] * 8).rate_bps < 1.5e5


def test_a_quiet_link_says_nothing_against_the_estimate():
    link = after([(1e4, False), (0, False)] * 100)
    assert (link.rate_bps, link.down) == (1e6, False)


def test_an_outage_leaves_the_estimate_for_when_the_link_returns():
    link = after([(8e5, True)] * 5 + [(0, True)] * 60)
    assert (link.rate_bps, link.down) == (8e5, True)
    assert not after([(3e5, False)], link).down


def test_a_link_that_stays_very_slow_is_slow_and_not_down():
    assert not after([(8e6, True)] * 30 + [(22e3, True)]).down
    link = after([(1e6, True)] * 30 + [(2e3, True)] * 30)
    assert (link.rate_bps, link.down) == (pytest.approx(2e3, rel=0.5), False)


@pytest.mark.parametrize("says_saturated", [False, True])
@pytest.mark.parametrize("payload", [1.0, 0.95])
def test_a_unit_that_stops_at_its_grant_cannot_keep_the_estimate_low(says_saturated, payload):
    link = after([(1e4, True)] * 15)
    for _ in range(60):
        granted_bps = link.rate_bps * link.headroom
        rate_bps = min(3e6, payload * granted_bps)
        after([(rate_bps, says_saturated or rate_bps == 3e6)], link, granted_bps)
    assert link.rate_bps == pytest.approx(3e6, rel=0.1)


def test_a_step_is_expected_to_last_and_a_dip_of_a_rough_link_is_not():
    dip = [(2e5, True)] * 8
    steady = after([(1e6, True)] * 100 + dip)
    rough = after([(1.2e6, True), (0.8e6, True)] * 50 + dip)
    assert steady.outlook_bps(300) < 3e5 and rough.outlook_bps(300) > 8e5


def test_with_little_traffic_a_fallen_estimate_drifts_back_to_the_nominal():
    assert after([(1e5, True)] * 30 + [(1e3, False)] * 150).rate_bps > 0.99e6


def test_a_late_report_changes_nothing():
    link = after([(8e5, True)] * 3)
    link.add(1, 0, True, MEMORY_S, 0)
    assert (link.rate_bps, link.down) == (8e5, False)
