"""The tc driver on the real kernel: sensors ─ radio ─ hub ─ sat ─ centre."""

import json
import signal
import socket
from types import SimpleNamespace

import pytest

from firmware_bridge.protocol import Backhaul, Progress
from tests.firmware_bridge.drivers.flows import flowing, socket_in
from tests.firmware_bridge.drivers.rig import rig, settles, windows
from tests.namespaces import namespace, need, veth
from tests.support import wait_until

pytestmark = pytest.mark.root

USERS = ["cam", "gas; reboot"]
SETTINGS = """
[tc]
backhaul_interface = "sat"
access_interface = "radio"
queue_bits = "12 kB"
user = [
    { id = "cam", address = "10.1.0.11", port = 7001 },
    { id = "gas; reboot", address = "fd01::/64", port = 7002 },
]
"""


@pytest.fixture
def site(tmp_path):
    need("tc")
    with namespace() as sensors, namespace() as hub, namespace() as centre:
        veth("radio", (sensors, "10.1.0.11/24"), (hub, "10.1.0.1/24"))
        veth("sat", (hub, "10.2.0.1/24"), (centre, "10.2.0.2/24"))
        sensors.run("ip address add fd01::12/64 dev radio nodad")
        hub.run("ip address add fd01::1/64 dev radio nodad")
        with rig(tmp_path, "tc", SETTINGS, prefix=hub.command()) as driver:
            yield SimpleNamespace(
                hub=hub,
                centre=centre,
                driver=driver,
                access=[
                    (sensors, "10.1.0.11", hub, "10.1.0.1", 9001),
                    (sensors, "fd01::12", hub, "fd01::1", 9002),
                ],
                backhaul=[(hub, "10.2.0.1", centre, "10.2.0.2", port) for port in (7001, 7002)],
            )


def shaping(hub):
    links = [link["ifname"] for link in json.loads(hub.run("ip -json link"))]
    return links, hub.run("tc qdisc show"), hub.run("tc filter show dev radio ingress")


def steady(delivered, expected, window_s=1.5, **options):
    settles(delivered, expected, rel=0.1, window_s=window_s, slack=30e3, **options)


@windows(1.5)
def test_flows_get_their_rates_across_a_live_change(site, window_s):
    def apply(access_bps, backhaul_bps):
        hub = {"hub_backhaul_bps": 3e6, "bandwidth_hz": [4e5, 4e5]}
        assert not site.driver.apply(USERS, access_bps=access_bps, backhaul_bps=backhaul_bps, **hub)

    site.driver.start()
    apply([6e5, 2e6], [1.5e6, 5e5])
    with flowing(*site.access, *site.backhaul) as delivered:
        steady(delivered, [6e5, 2e6, 1.5e6, 5e5], window_s)
        apply([1.6e6, 8e5], [7e5, 2e6])
        steady(delivered, [1.6e6, 8e5, 7e5, 2e6], window_s)
        link = site.driver.report(Backhaul, lambda report: 2.6e6 < report.rate_bps < 2.8e6)
        assert not link.saturated
        true_bits = delivered()

    for name, bits in ("received_bits", true_bits[:2]), ("sent_bits", true_bits[2:]):
        near = pytest.approx(bits, rel=0.05)
        assert (
            site.driver.report(Progress, lambda r, n=name, b=near: getattr(r, n) == b).users
            == USERS
        )


@pytest.mark.slow
def test_idle_rate_is_lent_in_order_and_a_floor_that_was_0_holds_at_once(site):
    def apply(floors, order):
        fields = {
            "hub_backhaul_bps": 2e6,
            "reserve_bps": 5e5,
            "lend_backhaul": order,
            "max_backhaul_bps": 2.5e6,
        }
        assert not site.driver.apply(USERS, backhaul_bps=floors, **fields)

    site.driver.start()
    apply([5e5, 0], [0, 1])
    with flowing(*site.backhaul) as delivered:
        steady(delivered, [2e6, 0])
        # The second class has sent at a floor of 0, which HTB holds against it for a minute.
        apply([5e5, 1e6], [0, 1])
        steady(delivered, [1e6, 1e6], timeout=20)
        apply([5e5, 0], [1, 0])
        steady(delivered, [5e5, 1.5e6], timeout=20)


@pytest.mark.slow
def test_control_traffic_goes_before_borrowers(site):
    site.driver.start()
    assert not site.driver.apply(
        USERS, backhaul_bps=[6e5, 0], lend_backhaul=[0], hub_backhaul_bps=2e6, max_backhaul_bps=2e6
    )
    with flowing(
        site.backhaul[0], (site.hub, "10.2.0.1", site.centre, "10.2.0.2", 22)
    ) as delivered:
        steady(delivered, [6e5, 1.4e6])


def test_it_recovers_from_kill_9_and_a_replug_and_leaves_nothing(site):
    hub, driver = site.hub, site.driver
    before = shaping(hub)
    driver.start()
    assert not driver.apply(USERS, backhaul_bps=[1e5, 2e5])
    second = driver.run()
    assert (second.returncode, "another driver is shaping sat" in second.stderr) == (1, True)
    driver.stop(signal.SIGKILL)
    assert "rate 200Kbit" in hub.run("tc class show dev sat")
    driver.start()
    assert not driver.apply(["stranger", "cam"], backhaul_bps=[0, 3e5])
    assert "rate 200Kbit" not in hub.run("tc class show dev sat")

    hub.run("ip link del sat")
    assert "there is no interface sat" in driver.apply(USERS)
    veth("sat", (hub, "10.2.0.1/24"), (site.centre, "10.2.0.2/24"))
    assert not driver.apply(USERS, backhaul_bps=[4e5, 0])
    assert "rate 400Kbit" in hub.run("tc class show dev sat")
    assert driver.stop() == 0
    assert shaping(hub) == before


@pytest.mark.parametrize("theirs", ["sat root handle 1: pfifo", "radio ingress"])
def test_somebody_elses_qdisc_is_refused_and_kept(site, theirs):
    site.hub.run(f"tc qdisc add dev {theirs}")
    before = shaping(site.hub)
    refused = site.driver.run()
    assert refused.returncode == 1
    assert f"{theirs.split()[0]} has somebody else's" in refused.stderr
    assert shaping(site.hub) == before


@pytest.mark.slow
def test_what_others_add_while_it_runs_is_kept(site):
    site.driver.start()
    assert not site.driver.apply(USERS)
    site.hub.run("tc qdisc replace dev sat root handle 1: pfifo")
    site.hub.run("tc filter add dev radio ingress prio 7 u32 match u32 0 0 flowid :1")
    assert "somebody else's pfifo" in site.driver.apply(USERS)
    assert site.driver.stop() == 0
    links, qdiscs, filters = shaping(site.hub)
    assert (links, "pfifo 1:" in qdiscs) == (["lo", "radio", "sat"], True)
    assert "pref 7" in filters and "mirred" not in filters


@pytest.mark.slow
def test_a_link_that_was_down_carries_data_as_soon_as_it_is_back(site):
    site.driver.start()
    with (
        socket_in(site.hub, "10.2.0.1", socket.SOCK_DGRAM) as sender,
        socket_in(site.centre, "10.2.0.2", socket.SOCK_DGRAM) as receiver,
    ):
        receiver.bind(("10.2.0.2", 7001))
        receiver.setblocking(False)

        def arrives(text):
            sender.sendto(text * 1000, ("10.2.0.2", 7001))
            try:
                return receiver.recv(1) == text
            except BlockingIOError:
                return False

        assert not site.driver.apply(USERS, hub_backhaul_bps=0, max_backhaul_bps=0)
        wait_until(lambda: arrives(b"a"))  # a class's first packet is free, and puts it in debt
        assert not site.driver.apply(USERS, lend_backhaul=[0])
        wait_until(lambda: arrives(b"b"))
