"""The controller against units and links that are no better than real ones."""

from dataclasses import replace

import pytest

from eih_agent import orchestrate
from eih_agent.control.alerts import alerts
from eih_agent.control.controller import Controller
from eih_agent.control.forecast import forecast
from eih_agent.simulation.baselines import simulate_baseline
from eih_agent.simulation.virtual import simulate
from eih_agent.simulation.world import known_at
from tests.hubs import worked
from tests.simulation.live_users import LIVE_USERS, site, user


@pytest.mark.parametrize("case", LIVE_USERS)
def test_parking_does_not_harm_a_live_user(case):
    scenario, watched = LIVE_USERS[case]
    controller, kinds = Controller(known_at(scenario, 0)), set()
    flight = simulate(
        scenario, controller, lambda h, c: kinds.update(a["kind"] for a in alerts(c, h.now, None))
    )
    equal = simulate_baseline(scenario, "equal")
    assert flight.finished
    assert flight.finished_s[watched].max() <= 1.25 * equal.finished_s[watched].max()
    assert flight.latency_s <= 1.15 * equal.latency_s
    assert "a minute" in case or not kinds


@pytest.mark.parametrize(
    ("hub", "most"), [({}, 0.8), ({"compute_cps": 1e12}, 0.8), ({"bandwidth_hz": 1e5}, 0.9)]
)
def test_users_finish_one_after_another_and_the_last_no_later(hub, most):
    flight = simulate(worked(hub))
    assert flight.latency_s <= 1.005 * flight.predicted_s
    assert flight.mean_finish_s <= most * flight.latency_s


@pytest.mark.parametrize("policy", ["adaptive", "replan"])
def test_a_unit_that_stops_at_its_grant_gets_the_link_back_after_a_dip(policy):
    dip = [{"at_s": 5, "for_s": 15, "backhaul_bps": 1e4}]
    free, held = (
        simulate(
            worked(event=dip, control={"policy": policy}, simulation={"stops_at_grant": stops})
        )
        for stops in (False, True)
    )
    assert held.latency_s < 1.15 * free.latency_s


@pytest.mark.parametrize("told", [{}, {"reports_airtime": False}, {"snr_every_s": 1e6}])
def test_a_radio_far_below_shannon_is_forecast_within_seconds(told):
    scenario = worked({"bandwidth_hz": 3e5}, event=[{"radio_efficiency": 0.3}], simulation=told)
    seen = []
    flight = simulate(scenario, watch=lambda _, controller: seen.append(forecast(controller)))
    assert seen[5].likely_s == pytest.approx(flight.latency_s - 5, rel=0.05)
    assert seen[5].low_s <= flight.latency_s - 5 <= seen[5].high_s < 1.3 * seen[5].low_s


def test_a_throttled_cpu_is_learnt_and_so_is_its_recovery():
    scenario = worked(users={"*": {"data_bits": 2e8}}, event=[{"for_s": 40, "compute_cps": 2e9}])
    scenario = replace(scenario, simulation=replace(scenario.simulation, limit_s=160))
    seen = []
    simulate(scenario, watch=lambda _, controller: seen.append(controller.beliefs.cpu.share))
    assert (seen[15], seen[160]) == pytest.approx((0.4, 1.0), rel=0.02)


def test_an_incompressible_start_does_not_end_the_computing():
    header = [{"for_s": 0.25, "output_ratio": 1.0}]
    logs = user("logs", 60, cycles_per_bit=1000, spectral_efficiency=10)
    hub = {"backhaul_bps": 1e5, "compute_cps": 1e9}
    assert simulate(site(logs, hub=hub, event=header)).latency_s < 1.02 * (
        simulate(site(logs, hub=hub)).latency_s
    )


@pytest.mark.parametrize(
    ("radio", "rate_bps"),
    [
        ({}, 125e3 * 9.143619),
        ({"kind": "lora"}, 5468.75),
        ({"shannon_share": 0.5}, 125e3 * 9.143619 / 2),
        ({"kind": "wifi", "max_rate_bps": "100 kbit/s"}, 1e5),
        ({"min_snr_db": 31}, 0),
    ],
)
def test_the_kind_of_radio_sets_the_first_guess(radio, rate_bps):
    scenario = site(user("a", 1, snr_db=30), hub={"bandwidth_hz": 125e3}, radio=radio)
    latency_s = orchestrate(scenario.capacity, scenario.demand).latency_s
    assert 1e6 / latency_s == pytest.approx(rate_bps)
