"""Whole missions in virtual time: the flight controller against the hardware model."""

import csv
import math
from dataclasses import replace

import numpy as np
import pytest

from eih_agent import load_scenario, orchestrate
from eih_agent.control.controller import Controller
from eih_agent.simulation.virtual import simulate
from eih_agent.simulation.world import known_at
from tests.hubs import IDS, NARROW_OPTIMUM_S, OPTIMUM_S, mistaken_and_told, worked

NARROW = {"bandwidth_hz": 1e5}
FADING = {"*": {"spectral_efficiency": None, "snr_db": 15}}
ALARM = {"id": "alarm", "cycles_per_bit": 100, "output_ratio": 1, "spectral_efficiency": 2}


def history(scenario, read):
    """The hardware at the end, and `read(hardware)` for each second."""
    seen = []
    return simulate(scenario, watch=lambda hardware, _: seen.append(read(hardware))), seen


@pytest.mark.parametrize("policy", ["adaptive", "replan", "once"])
@pytest.mark.parametrize(("hub", "optimum_s"), [({}, OPTIMUM_S), (NARROW, NARROW_OPTIMUM_S)])
def test_on_a_still_channel_every_policy_takes_the_papers_time(policy, hub, optimum_s):
    latency_s = simulate(worked(hub, control={"policy": policy})).latency_s
    assert optimum_s - 1e-3 <= latency_s <= optimum_s * 1.002


@pytest.mark.parametrize("storage_bits", [0, 1e5, 2e7])
def test_storage_is_a_buffer_but_a_still_channel_needs_none(storage_bits):
    hardware = simulate(worked({"storage_bits": storage_bits}))
    assert 0.8 * storage_bits <= hardware.peak_storage_bits <= storage_bits + 1
    assert hardware.latency_s <= OPTIMUM_S * 1.01


def test_the_schedule_alone_keeps_storage_from_overrunning():
    told = worked({"storage_bits": 2e7})
    assert 1.8e7 < simulate(worked(), Controller(told)).peak_storage_bits <= 2e7


def test_a_seed_fixes_the_mission():
    first, again, other = (
        simulate(worked(NARROW | {"bandwidth_hz": 8e5}, FADING, simulation={"seed": seed}))
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first.totals, again.totals)
    assert not np.array_equal(first.totals.airtime_hz_s, other.totals.airtime_hz_s)


@pytest.mark.parametrize("mission", ["drone-access-1", "ship-balanced-1", "ship-backhaul-1"])
def test_real_traces_end_near_their_bound_and_never_below_it(shared, mission):
    with (shared / "missions" / "bounds.csv").open() as file:
        (row,) = [row for row in csv.DictReader(file) if row["mission"] == mission]
    scenario = load_scenario(shared / "missions" / mission / "mission.toml")
    latency_s = simulate(scenario).latency_s
    assert float(row["bound_s"]) < latency_s < 1.01 * float(row["opportunistic_s"])


def test_the_controller_is_not_shown_the_traces(shared):
    scenario = load_scenario(shared / "missions" / "ship-access-1" / "mission.toml")
    for told in scenario, known_at(scenario, 0):
        priors = [tracker.mean for tracker in Controller(told).beliefs.channels.trackers]
        assert priors == pytest.approx([11.192239] * len(priors))


@pytest.mark.parametrize("factors", [(3, 3, 3, 3), (1 / 3,) * 4, (3, 1 / 3, 1 / 3, 3)])
@pytest.mark.parametrize("bandwidth_hz", [3e5, 8e5])
def test_wrong_settings_and_weak_radios_are_learnt(factors, bandwidth_hz):
    scenario, told = mistaken_and_told({"bandwidth_hz": bandwidth_hz}, factors)
    controller = Controller(known_at(scenario, 0))
    assert simulate(scenario, controller).latency_s <= 1.02 * simulate(told).latency_s
    beliefs = controller.beliefs
    assert beliefs.cycles_per_bit.value == pytest.approx([1200, 3000, 4800, 2000])
    assert beliefs.output_ratio.value == pytest.approx([0.05, 0.02, 0.1, 0.08])
    assert beliefs.radio_efficiency.value == pytest.approx([0.6] * 4)


@pytest.mark.parametrize("policy", ["adaptive", "replan"])
def test_estimates_that_fell_rise_again(policy):
    slump = {"for_s": 30, "backhaul_bps": 1e5, "radio_efficiency": 0.3}
    scenario = worked(users={"*": {"data_bits": 2e8}}, event=[slump], control={"policy": policy})
    scenario = replace(scenario, simulation=replace(scenario.simulation, limit_s=120))
    seen = []

    def note(_, controller):
        beliefs = controller.beliefs
        seen.append((beliefs.satellite.rate_bps, beliefs.radio_efficiency.value.min()))

    simulate(scenario, watch=note)
    assert seen[30] == pytest.approx((1e5, 0.3), rel=0.05)
    assert seen[120] == pytest.approx((5e5, 1.0), rel=0.05)


@pytest.mark.parametrize("user", ["cam-1", "gas"])
@pytest.mark.parametrize("hub", [{}, NARROW])
def test_a_silent_user_does_not_hold_up_the_others_and_is_served_on_its_return(user, hub):
    hardware = simulate(
        worked(hub, event=[{"at_s": 1, "for_s": 200, "user": user, "silent": True}])
    )
    alone = simulate(worked(hub, {user: {"data_bits": 0}}))
    others = [number for number, name in enumerate(IDS) if name != user]
    assert hardware.finished_s[others].max() < 1.05 * alone.latency_s
    assert 201 < hardware.latency_s < 201 + 75


@pytest.mark.parametrize("policy", ["adaptive", "replan"])
def test_through_an_outage_collection_goes_on_and_nothing_is_lost(policy):
    outage = {"at_s": 10, "for_s": 60, "backhaul_bps": 0}
    scenario = worked(NARROW, event=[outage], control={"policy": policy})
    hardware, seen = history(scenario, lambda hardware: np.sum(hardware.totals, axis=1))
    received, _, computed, _, _, sent, _ = seen[70] - seen[10]
    assert sent == 0
    assert received == pytest.approx(60 * 200e6 / NARROW_OPTIMUM_S, rel=0.05)
    assert computed > 0.9 * received
    assert hardware.totals.received_bits.sum() == pytest.approx(200e6)
    assert hardware.latency_s < 1.02 * NARROW_OPTIMUM_S


def test_in_an_outage_collection_stops_only_when_storage_is_full():
    scenario = worked({"storage_bits": 5e6}, event=[{"for_s": 100, "backhaul_bps": 0}])
    hardware, seen = history(scenario, lambda hardware: np.sum(hardware.backlog[1:]))
    assert seen[100] > 0.9 * 5e6
    assert hardware.finished


@pytest.mark.parametrize("hub", [{}, NARROW])
def test_at_90_percent_of_capacity_the_backlog_stays_bounded(hub):
    base = worked(hub, FADING)
    share = 0.9 * 2 / orchestrate(base.capacity, base.demand).latency_s
    events = [
        {"user": user.id, "add_bits": share * user.data_bits, "every_s": 2, "for_s": 500}
        for user in base.users
    ]
    scenario = worked(hub, {"*": FADING["*"] | {"data_bits": 0}}, event=events)
    hardware, seen = history(scenario, lambda hardware: hardware.left_bits.sum())
    assert max(seen) < 12 * share / 2 * 200e6  # twelve seconds of arrivals
    assert hardware.latency_s < 510


@pytest.mark.parametrize("hub", [{}, NARROW, {"storage_bits": 1e7}, {"subchannel_hz": 2e5}])
@pytest.mark.parametrize("policy", ["adaptive", "replan"])
def test_an_alarm_overtakes_a_large_upload(hub, policy):
    arrival = {"at_s": 20.01, "user": "alarm", "add_bits": "1 kB"}
    scenario = worked(
        hub,
        extra=[ALARM | {"priority": 1}],
        event=[arrival],
        control={"policy": policy},
        simulation={"limit_s": 25},
    )
    assert 20.01 < simulate(scenario).finished_s[-1] <= 22.01


def test_a_user_that_joins_in_flight_is_served():
    joins = {"at_s": 30.5, "user": "alarm", "joins": True}
    scenario = worked(extra=[ALARM | {"data_bits": 1e6}], event=[joins])
    hardware, seen = history(scenario, lambda hardware: hardware.totals.received_bits[-1])
    assert (seen[30], seen[-1]) == pytest.approx((0, 1e6))
    assert hardware.latency_s == pytest.approx(hardware.predicted_s, rel=0.01)


def test_nobody_starves_behind_users_with_better_prospects(shared):
    scenario = load_scenario(shared / "missions" / "drone-access-1" / "mission.toml")
    scenario = replace(scenario, simulation=replace(scenario.simulation, limit_s=60))
    _, seen = history(scenario, lambda hardware: hardware.backlog.waiting_bits.copy())
    assert ((np.diff(seen, axis=0) < 0) | (np.array(seen[1:]) < 1)).all()


def test_a_throttled_cpu_hands_work_to_the_satellite():
    slow = worked({"compute_cps": 2e9})
    best_s = orchestrate(slow.capacity, slow.demand).latency_s
    assert best_s <= simulate(worked(event=[{"compute_cps": 2e9}])).latency_s <= 1.05 * best_s


def test_a_drone_that_flies_away_slows_the_upload():
    placed = {"*": {"spectral_efficiency": None, "position_m": [0, 0, 0]}}
    away = {"at_s": 5, "for_s": 20, "fly_to_m": [3000, 0, 1000]}
    scenario = worked(users=placed, event=[away], simulation={"limit_s": 30})
    _, seen = history(scenario, lambda hardware: (hardware.world.position_m, hardware.world.snr))
    assert [seen[second][0][0] for second in (5, 15, 30)] == [0, 1500, 3000]
    near, far = (np.mean([snr for _, snr in part]) for part in (seen[:5], seen[25:]))
    assert near > 10 * far


def test_a_mission_that_cannot_end_stops_at_its_limit():
    hardware = simulate(worked({"backhaul_bps": 0}, simulation={"limit_s": 50}))
    assert (hardware.now, hardware.latency_s) == (50, math.inf)


class TestRealLimitsInFlight:
    @pytest.mark.parametrize("policy", ["adaptive", "replan"])
    def test_compute_caps(self, policy):
        scenario = worked(users={"*": {"max_compute_cps": 1.25e9}}, control={"policy": policy})
        assert simulate(scenario).latency_s == pytest.approx(92.412033, rel=0.01)

    def test_a_bandwidth_cap(self):
        scenario = worked(users={"cam-1": {"max_bandwidth_hz": 8e4}})
        assert simulate(scenario).latency_s == pytest.approx(80e6 / 11 / 8e4, rel=0.01)

    @pytest.mark.parametrize("policy", ["adaptive", "replan"])
    @pytest.mark.parametrize("subchannel_hz", [15e3, 45e3])
    def test_taking_turns_uses_every_whole_subchannel(self, policy, subchannel_hz):
        hub = NARROW | {"subchannel_hz": subchannel_hz}
        latency_s = simulate(worked(hub, control={"policy": policy})).latency_s
        shared_in_time_s = NARROW_OPTIMUM_S / 0.9
        fixed = policy == "replan" and subchannel_hz == 15e3
        assert shared_in_time_s <= latency_s <= (261.4379 if fixed else 1.02 * shared_in_time_s)

    def test_noise_that_grows_with_bandwidth(self):
        users = {user: {"snr_db": db} for user, db in zip(IDS, (20, 10, 5, 0), strict=True)}
        users["*"] = {"spectral_efficiency": None, "snr_bandwidth_hz": 1e5}
        assert simulate(worked(users=users)).latency_s == pytest.approx(196.1509, rel=0.07)

    @pytest.mark.parametrize("policy", ["adaptive", "replan"])
    def test_the_preference_trades_cycles_for_satellite_bits(self, policy):
        frugal, quiet = (
            simulate(worked(NARROW, control={"prefer": prefer, "policy": policy})).totals
            for prefer in ("fewest_cycles", "fewest_satellite_bits")
        )
        fewest_cycles = 80e6 * 1200 + 0.206267 * 60e6 * 3000 + 20e6 * 2000
        assert frugal.cycles.sum() == pytest.approx(fewest_cycles, rel=0.05)
        assert quiet.sent_bits.sum() == pytest.approx(10.8e6, rel=0.02)

    @pytest.mark.parametrize("eta", [0, 0.5, 1])
    def test_a_pinned_eta_holds(self, eta):
        totals = simulate(worked(users={"cam-2": {"eta": eta}})).totals
        assert totals.computed_bits[1] / 60e6 == pytest.approx(eta, abs=0.01)

    def test_all_together(self):
        limits = {"max_compute_cps": 2e9, "max_bandwidth_hz": 3e5, "snr_bandwidth_hz": 1e5}
        users = {"*": FADING["*"] | limits, "gas": {"priority": 1}}
        hardware = simulate(worked({"subchannel_hz": 5e4, "storage_bits": 5e7}, users))
        assert hardware.finished_s[3] < 0.5 * hardware.latency_s
        assert hardware.latency_s < 1.1 * hardware.predicted_s
