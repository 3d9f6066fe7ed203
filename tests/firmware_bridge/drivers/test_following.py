"""The drivers on real TCP over links whose rates they are not told."""

import os
from contextlib import ExitStack, contextmanager

import pytest

from firmware_bridge.protocol import Backhaul, Channel, Progress
from tests.firmware_bridge.drivers.flows import flowing
from tests.firmware_bridge.drivers.packets import medium
from tests.firmware_bridge.drivers.rig import rig, settles
from tests.namespaces import namespace, need
from tests.support import wait_until

pytestmark = [pytest.mark.root, pytest.mark.slow]

RATES = [12e6, 4e6, 1.5e6]
USERS = ["near", "middle", "02:00:00:00:00:03"]
WIFI = """
[wifi]
interface = "wlan0"
user = [{ id = "near", mac = "02-00-00-00-00-01" }, { id = "middle", address = "10.1.0.12" }]
"""
TC = """
[tc]
access_interface = "wlan0"
user = [{ id = "near", address = "10.1.0.11" }, { id = "middle", address = "10.1.0.12" },
        { id = "02:00:00:00:00:03", address = "10.1.0.13" }]
"""
# As a Raspberry Pi's driver, which gives no signal and no time.
IW = """#!/bin/sh
for n in 1 2 3 9; do
    printf 'Station 02:00:00:00:00:0%s (on wlan0)\\n\\trx packets:\\t%s\\n' $n $(date +%s%3N)
    printf '\\tsignal:  \\t0 dBm\\n\\trx bitrate:\\t%s.0 MBit/s\\n' $((24 / n / n))
done
"""


@contextmanager
def access_point(folder, monkeypatch, shared, kind="wifi"):
    need("tc")
    (folder / "iw").write_text(IW), (folder / "iw").chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    with ExitStack() as stack:
        hub, between, *spaces = (stack.enter_context(namespace()) for _ in range(5))
        stations = [(space, f"10.1.0.{n}/24") for n, space in enumerate(spaces, 11)]
        air = stack.enter_context(
            medium(between, "wlan0", (hub, "10.1.0.1/24"), stations, RATES, shared)
        )
        driver = stack.enter_context(
            rig(folder, kind, TC if kind == "tc" else WIFI, prefix=hub.command())
        )
        driver.start()

        def apply(*shares):
            hertz = [1e6 * share for share in shares]
            assert not driver.apply(USERS, bandwidth_hz=hertz, lend_bandwidth=[0, 1, 2])

        apply(0.6, 0.3, 0.1)
        routes = [(s, f"10.1.0.{n}", hub, "10.1.0.1", 9000 + n) for n, s in enumerate(spaces, 11)]
        with flowing(*routes):
            yield air, driver, apply


def test_shared_air_is_split_in_time_with_no_signal_and_no_rate_given(tmp_path, monkeypatch):
    with access_point(tmp_path, monkeypatch, shared=True) as (air, driver, apply):
        settles(air.airtime_s.copy, [0.6, 0.3, 0.1], rel=0.15, window_s=16, timeout=60)
        apply(0.2, 0.2, 0.6)
        settles(air.airtime_s.copy, [0.2, 0.2, 0.6], rel=0.15, window_s=16, timeout=60)
        heard = driver.report(Channel)
        assert (heard.users, heard.rates_bps) == (USERS, [24e6, 6e6, 2e6])
        progress = driver.report(
            Progress, lambda report: report.sharing == "floors" and min(report.airtime_hz_s) > 2e6
        )
        pairs = zip(progress.received_bits, progress.airtime_hz_s, strict=True)
        learnt = [bits / airtime * 1e6 for bits, airtime in pairs]
        assert learnt == pytest.approx([0.95 * rate for rate in RATES], rel=0.2)


@pytest.mark.parametrize(("shared", "shares"), [(True, [0.6, 0.3, 0.1]), (False, [1, 1, 1])])
def test_tc_finds_out_whether_the_air_is_shared(tmp_path, monkeypatch, shared, shares):
    with access_point(tmp_path, monkeypatch, shared, "tc") as (air, *_):
        settles(air.airtime_s.copy, shares, rel=0.15 if shared else 0.04, window_s=16, timeout=60)


def test_the_satellite_side_follows_the_link_both_ways_and_keeps_the_queue(tmp_path):
    need("tc")
    settings = '[tc]\nbackhaul_interface = "sat"\nping_host = "10.2.0.2"\n'
    settings += 'user = [{ id = "a", port = 7001 }, { id = "b", port = 7002 }]\n'
    with ExitStack() as stack:
        hub, between, centre = (stack.enter_context(namespace()) for _ in range(3))
        ends = (centre, "10.2.0.2/24"), [(hub, "10.2.0.1/24")]
        link = stack.enter_context(medium(between, "sat", *ends, [6e6], delay_s=0.02, queue=500))
        driver = stack.enter_context(rig(tmp_path, "tc", settings, prefix=hub.command()))
        driver.start()
        assert not driver.apply(["a", "b"], backhaul_bps=[0, 2e5], lend_backhaul=[0, 1])
        routes = [(hub, "10.2.0.1", centre, "10.2.0.2", port) for port in (7001, 7002)]
        delivered = stack.enter_context(flowing(*routes))
        for rate_bps in 6e6, 1.5e6, 8e6:
            link.rates_bps[0] = rate_bps
            # Equal flows would halve the link: the split holds only while the queue is ours.
            shares = [0.9 * rate_bps - 2e5, 0]
            settles(delivered, shares, rel=0.12, slack=2e5 + rate_bps / 20, window_s=4)
            wait_until(lambda: len(link.queues[0]) < 20)
            driver.report(
                Backhaul, lambda r, c=rate_bps: r.saturated and 0.8 < r.rate_bps / c < 1.1
            )
