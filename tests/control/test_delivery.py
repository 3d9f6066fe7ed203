"""What the controller learns from radios that report little, and obey in their own ways."""

import math

import numpy as np
import pytest

from eih_agent.control.alerts import alerts
from eih_agent.control.status import user_columns
from firmware_bridge.protocol import Channel, Progress
from tests.hubs import Bench
from tests.simulation.live_users import site, user

BAND_HZ = 1e7


def hub(*users, **tables):
    return Bench(site(*users, hub={"backhaul_bps": 1e10, "compute_cps": 1e13}, **tables))


def fly(bench, seconds, second, **fields):
    """`second(schedule)` gives each user's bits, and perhaps its airtime."""
    ids, totals = list(bench.schedule.users), getattr(bench, "totals", 0)
    for _ in range(seconds):
        totals = bench.totals = totals + np.atleast_2d(second(bench.schedule))
        bench.now += 1
        bench.send(Progress(ids, *totals.tolist(), **fields))


def column(bench, name):
    users = range(len(bench.schedule.users))
    return user_columns(bench.controller, bench.now, users)[name]


def kinds(bench):
    return [alert["kind"] for alert in alerts(bench.controller, bench.now, None)]


@pytest.mark.parametrize("policy", ["adaptive", "replan"])
@pytest.mark.parametrize("guess", [0.1, 1, 10])
def test_behind_a_limiter_the_rate_is_found_from_above_and_below(guess, policy):
    bench = hub(user("a", 1e5, spectral_efficiency=guess), control={"policy": policy})
    assert column(bench, "rate_basis") == ["guess"]
    fly(bench, 60, lambda schedule: [min(0.95 * schedule.access_bps[0], 1e7)])
    assert column(bench, "rate_bps") == [pytest.approx(1e7, rel=0.1)]
    assert column(bench, "rate_basis") == ["measured"]


def test_one_slow_sensor_with_no_radio_source_is_forecast_and_named():
    bench = hub(user("a", 200))
    fly(bench, 10, lambda _: [2e6])
    assert bench.controller.scheduler.latency_s == pytest.approx(90, rel=0.01)
    assert bench.controller.scheduler.bottleneck == "access"


def test_airtime_that_delivered_nothing_counts():
    bench = hub(user("a", 1e5, spectral_efficiency=4))
    fly(bench, 31, lambda _: [[4e7 * (bench.now % 2 == 0)], [BAND_HZ]])
    assert column(bench, "rate_bps") == [pytest.approx(2e7, rel=0.07)]


def test_users_that_do_not_share_the_air_end_with_the_slowest():
    bench = hub(user("a", 600), user("b", 100), user("c", 90))
    fly(bench, 10, lambda _: [[1e7, 2e6, 1e6], [BAND_HZ] * 3], sharing="free")
    assert bench.controller.scheduler.latency_s == pytest.approx(80, rel=0.01)
    assert column(bench, "rate_bps") == pytest.approx([1e7, 2e6, 1e6])


def test_the_radios_own_rate_outranks_its_snr():
    bench = hub(user("a", 8))
    bench.send(Channel(["a"], [12.0]))
    for report in Channel(["a"], [math.nan], rates_bps=[5470]), Channel(["a"], [12.0]):
        bench.wait(1)
        bench.send(report)
    bench.wait(1)
    assert bench.controller.scheduler.latency_s == pytest.approx(8e6 / 5470)
    assert not bench.controller.counts["impossible_samples"]


def test_weights_follow_need_and_priority_and_leave_out_the_paused():
    same = {"spectral_efficiency": 4}
    bench = hub(
        user("short", 10, **same),
        user("long", 160, **same),
        user("first", 1, priority=1, **same),
        user("paused", 10, paused=True, **same),
    )
    short, long, first, paused = bench.schedule.weights
    assert long == pytest.approx(2 * short) and first > 100 * long and paused == 0


@pytest.mark.parametrize("timed", [True, False])
def test_a_flood_that_takes_the_air_raises_an_alert_until_it_ends(timed):
    same = {"spectral_efficiency": 1}
    bench = hub(user("alarm", 1e5, priority=1, **same), user("flood", 1e5, **same))

    def shared(parts):
        return [np.multiply(parts, BAND_HZ)] * (1 + timed)

    def obeying(schedule):
        return shared(np.divide(schedule.bandwidth_hz, BAND_HZ))

    fly(bench, 40, obeying)
    assert kinds(bench) == []
    fly(bench, 40, lambda _: shared([0.1, 0.9]))
    [alert] = alerts(bench.controller, bench.now, None)
    assert (alert["kind"], alert["above"]) == ("schedule_not_holding", ["flood"])
    fly(bench, 40, obeying)
    assert kinds(bench) == []
