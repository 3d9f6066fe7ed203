import math

import msgpack
import pytest

from eih_agent.control import scheduler
from eih_agent.control.controller import Controller
from firmware_bridge.protocol import (
    Ack,
    Backhaul,
    Channel,
    Hello,
    Platform,
    Progress,
    ProtocolError,
    UnitMessage,
)
from tests.hubs import IDS, OPTIMUM_S, Bench, worked

REPLAN = {"policy": "replan"}


def snr_db(efficiency):
    return 10 * math.log10(2**efficiency - 1)


def mean_of(bench, index=0):
    return bench.controller.beliefs.channels.trackers[index].mean


def test_the_first_schedule_is_the_worked_optimum():
    bench = Bench(worked(control=REPLAN))
    assert bench.controller.scheduler.latency_s == pytest.approx(OPTIMUM_S)
    assert bench.schedule.bandwidth_hz == pytest.approx([98581.29, 77456.73, 53156.58, 24205.23])
    assert bench.schedule.access_bps[0] == pytest.approx(80e6 / OPTIMUM_S)
    assert bench.schedule.eta == pytest.approx([1, 1, 0.275362, 1], abs=1e-6)


def test_with_no_news_a_schedule_goes_out_each_tick():
    bench = Bench(worked())
    for _ in range(100):
        bench.wait(0.1)
        assert bench.send(Channel(["cam-1"], [snr_db(11.1)])) is None
    bench.wait(0.05)
    assert [s.sequence for s in bench.schedules] == list(range(1, 12))


@pytest.mark.parametrize(
    "news",
    [
        Channel(["lidar"], [5.0]),
        Progress(["gas"], waiting_bits=[40e6]),
        Progress(["gas"], received_bits=[20e6]),
        Backhaul(200e3, saturated=True),
        Backhaul(0, saturated=True),
    ],
)
def test_a_real_change_gets_a_plan_at_once(news):
    bench = Bench(worked())
    bench.wait(0.3)
    assert bench.send(news) is not None


def test_a_storm_of_changes_does_not_flood_the_units():
    bench = Bench(worked())
    for number in range(1, 5001):
        bench.wait(0.001)
        bench.send(Progress(["gas"], waiting_bits=[1e6 + 1e7 * (number % 2)]))
    assert 45 <= len(bench.schedules) <= 54


def test_a_batch_counts_each_of_its_samples():
    at_once, dated = Bench(worked()), Bench(worked())
    at_once.send(Channel(["cam-1"] * 3, [snr_db(r) for r in (1, 2, 6)]))
    dated.wait(5)
    dated.send(Channel(["cam-1"] * 3, [snr_db(r) for r in (6, 1, 2)], ages_s=[0, 2, 1]))
    assert mean_of(at_once) == pytest.approx(3)
    assert mean_of(dated) == pytest.approx(3, rel=0.01)
    assert dated.controller.beliefs.channels.trackers[0].latest == pytest.approx(6)


def test_late_repeated_and_impossible_samples_change_nothing():
    bench = Bench(worked())
    bench.wait(10)
    bench.send(Channel(["cam-1"], [snr_db(4)]))
    bench.wait(1)
    bench.send(Channel(["cam-1"], [snr_db(4)]), time_s=10)
    bench.send(Channel(["cam-1"], [snr_db(9)]), time_s=8)
    bench.send(Channel(["cam-1"] * 3, [math.nan, 99.9, -math.inf]))
    assert bench.controller.beliefs.channels.trackers[0].samples == 1
    assert mean_of(bench) == pytest.approx(4)
    assert bench.controller.counts["impossible_samples"] == 3


@pytest.mark.parametrize("jump_s", [1e9, -900])
def test_a_jump_of_a_units_clock_does_not_lock_out_its_later_samples(jump_s):
    bench = Bench(worked())
    bench.send(Channel(["cam-1"], [snr_db(4)]), time_s=1000)
    bench.wait(1)
    bench.send(Channel(["cam-1"], [snr_db(4)]), time_s=1001 + jump_s)
    for second in range(20):
        bench.wait(1)
        bench.send(Channel(["cam-1"], [snr_db(2)]), time_s=1002 + second + min(jump_s, 0))
        bench.send(
            Progress(["cam-1"], received_bits=[second]), time_s=1002 + second + min(jump_s, 0)
        )
    assert mean_of(bench) < 2.5
    assert bench.left()[1] == 19


def test_the_prior_follows_the_drone_until_reports_arrive():
    placed = {"spectral_efficiency": None, "position_m": [500, 0, 0]}
    bench = Bench(worked(users={"*": placed}))
    assert mean_of(bench) == pytest.approx(10.870974)
    bench.send(Channel(["cam-2"], [snr_db(3)]))
    bench.send(Platform(position_m=[-500, 0, 1000]))
    assert (mean_of(bench), mean_of(bench, 1)) == pytest.approx((10.194769, 3))


def test_a_user_placed_by_latitude_is_found_from_the_drones_fix():
    north_500_m = {"spectral_efficiency": None, "latitude_deg": 47.0044966, "longitude_deg": 8.0}
    bench = Bench(worked(users={"cam-1": north_500_m}))
    bench.send(Platform(latitude_deg=47.0, longitude_deg=8.0, height_m=1000))
    assert mean_of(bench) == pytest.approx(10.870974)


class TestUnits:
    def test_a_unit_that_joins_is_sent_the_schedule_and_a_source_is_not(self):
        bench = Bench(worked())
        bench.send(Hello(["radio"]))
        bench.send(Hello(), unit="autopilot")
        assert bench.controller.recipients() == ["radio"]
        assert bench.controller.recipients() == []

    def test_a_slow_unit_gets_the_newest_when_it_answers(self):
        bench = Bench(worked())
        for unit in "slow", "quick":
            bench.send(Hello(["radio"]), unit=unit)
        assert bench.controller.recipients() == ["slow", "quick"]
        for _ in range(3):
            bench.send(Ack(*bench.schedule.version), unit="quick")
            bench.wait(1)
            assert bench.controller.recipients() == ["quick"]
        bench.send(Ack(1, 1), unit="slow")
        assert bench.controller.recipients() == ["slow"]

    def test_an_agent_that_lost_its_state_overtakes_what_a_unit_applied(self):
        bench = Bench(worked())
        bench.wait(0.5)
        assert bench.send(Hello(["radio"], epoch=7, sequence=900)).version == (8, 1)
        assert bench.controller.recipients() == ["radio"]
        bench.send(Hello(["radio"], epoch=2**63 - 1), unit="broken")
        assert bench.controller.epoch == 8

    def test_a_failure_and_a_fallback_show_until_a_schedule_is_applied(self):
        bench = Bench(worked())
        bench.send(Hello(["radio"], fallback=True))
        bench.send(Ack(1, 1, "no such device"))
        unit = bench.controller.units.by_name["radio"]
        assert (unit.error, unit.fallback, unit.applied_sequence) == ("no such device", True, 0)
        bench.send(Ack(1, 1))
        assert (unit.error, unit.fallback, unit.applied_sequence) == (None, False, 1)

    def test_a_source_that_is_done_is_forgotten_but_a_driver_is_missed(self):
        bench = Bench(worked())
        bench.send(Hello(["radio"]))
        for unit in "radio", "log":
            bench.send(Hello(leaving=True), unit=unit)
        bench.wait(7)
        assert bench.events("unit_lost") == [{"unit": "radio"}]

    def test_the_65th_unit_is_refused_until_another_is_lost(self):
        bench = Bench(worked())
        for number in range(64):
            bench.send(Hello(), unit=f"unit-{number}")
        with pytest.raises(ProtocolError, match="64 units"):
            bench.send(Progress(["cam-1"], received_bits=[1e6]), unit="extra")
        assert bench.left() == (80e6, 0, 0)
        bench.wait(7)
        bench.send(Hello(), unit="extra")
        assert len(bench.events("unit_lost")) == len(bench.controller.units.by_name) == 64


class TestParking:
    def report(self, bench, seconds, **efficiencies):
        heard = {"cam-1": 11, "cam-2": 10.5, "lidar": 10.2, "gas": 11.2} | efficiencies
        heard = {user: snr_db(r) for user, r in heard.items() if r is not None}
        for _ in range(seconds):
            bench.wait(1)
            bench.send(Channel(list(heard), list(heard.values())))

    @pytest.mark.parametrize("policy", ["replan", "adaptive"])
    @pytest.mark.parametrize(("efficiency", "reason"), [(None, "silent"), (1e-3, "weak")])
    def test_a_dead_link_is_put_on_a_probing_share_and_comes_back(self, policy, efficiency, reason):
        bench = Bench(worked(hub={"bandwidth_hz": 1e5}, control={"policy": policy}))
        self.report(bench, 30)
        self.report(bench, 8, gas=efficiency)
        assert bench.events("user_parked") == [{"user": "gas", "reason": reason}]
        assert bench.schedule.bandwidth_hz[3] == pytest.approx(1e3, rel=0.01)
        assert bench.controller.scheduler.latency_s == pytest.approx(169.0858, rel=1e-4)
        self.report(bench, 2)
        assert bench.events("user_unparked") == [{"user": "gas"}]

    def test_a_link_at_the_threshold_does_not_flap(self):
        bench = Bench(worked())
        self.report(bench, 8, gas=0.1)
        for _ in range(10):
            self.report(bench, 3, gas=0.25)
            self.report(bench, 7, gas=0.1)
        assert (len(bench.events("user_parked")), bench.events("user_unparked")) == (1, [])

    def test_a_dead_feed_parks_nobody(self):
        bench = Bench(worked())
        self.report(bench, 5)
        bench.wait(60)
        assert bench.events("user_parked") == []

    def test_a_user_that_sends_nothing_on_its_share_is_parked(self):
        bench = Bench(worked(hub={"bandwidth_hz": 1e5}, control=REPLAN))
        for second in range(10):
            bench.wait(1)
            bench.send(Progress(IDS, received_bits=[0, *[2e5 * second] * 3]))
        assert bench.events("user_parked") == [{"user": "cam-1", "reason": "stalled"}]
        bench.wait(0.5)
        assert bench.send(Progress(["cam-1"], received_bits=[100])).bandwidth_hz[0] > 2e4


def test_with_the_satellite_down_the_hub_still_collects_computes_and_tries_the_link():
    bench = Bench(worked(control=REPLAN))
    bench.send(Backhaul(0, saturated=True))
    assert bench.controller.scheduler.latency_s == math.inf
    schedule = bench.schedule
    assert min(schedule.bandwidth_hz + schedule.compute_cps + schedule.backhaul_bps) > 0
    bench.wait(1)
    bench.send(Backhaul(500e3, saturated=True))
    assert bench.controller.scheduler.latency_s == pytest.approx(OPTIMUM_S)


def test_the_reserve_is_never_scheduled():
    schedule = Bench(worked(hub={"backhaul_reserve_bps": 1e5})).schedule
    assert (sum(schedule.backhaul_bps), schedule.reserve_bps) == pytest.approx((4e5, 1e5))


def test_a_paused_user_gets_nothing_and_borrows_nothing():
    schedule = Bench(worked(users={"cam-2": {"paused": True}})).schedule
    assert schedule.bandwidth_hz[1] == schedule.backhaul_bps[1] == schedule.compute_cps[1] == 0
    assert 1 not in [*schedule.lend_bandwidth, *schedule.lend_backhaul, *schedule.lend_compute]


def test_a_fault_in_the_planner_keeps_the_last_good_schedule_flowing(monkeypatch):
    bench = Bench(worked())
    with monkeypatch.context() as patch:
        patch.setattr(scheduler, "decide", lambda situation: 1 / 0)
        bench.wait(3)
    assert bench.schedule.sequence == 4
    assert bench.schedule.bandwidth_hz == bench.schedules[0].bandwidth_hz
    assert "ZeroDivisionError" in bench.controller.planner_error
    assert len(bench.events("planner_failed")) == 1
    bench.wait(1)
    assert bench.controller.planner_error is None


@pytest.mark.parametrize("policy", ["adaptive", "replan", "once"])
def test_a_controller_rebuilt_from_its_snapshot_at_every_step_decides_the_same(policy):
    hub = {"subchannel_hz": 2e5, "storage_bits": 1e7}
    placed = {"spectral_efficiency": None, "position_m": [500, 0, 0]}
    scenario = worked(hub=hub, users={"gas": placed}, control={"policy": policy})
    steady, rebuilt = Controller(scenario), Controller(scenario)
    for n in range(200):
        now, total = n * 0.13, [n * 1e4] * 3
        body = [
            Channel(
                IDS[: 2 + (n < 60)], [10 + 9 * math.sin(n / 20 + k) for k in range(2 + (n < 60))]
            ),
            Progress(IDS[:3], received_bits=total, airtime_hz_s=total),
            Progress(IDS[:3], computed_bits=total, cycles=[n * n * 1e5] * 3),
            Backhaul(4e5 * (n % 7), saturated=True),
            Platform(position_m=[n, 0, 1000]),
        ][n % 5]
        rebuilt = Controller(scenario, now, msgpack.unpackb(msgpack.packb(rebuilt.save())))
        for controller in steady, rebuilt:
            controller.receive(UnitMessage("unit", 1, now, body), now)
        assert rebuilt.step(now) == steady.step(now)
    assert steady.planner_error is None
    assert steady.sequence > 25
