"""The Wi-Fi driver on the real kernel, with a veth for the air."""

import os
import select
import socket
from contextlib import ExitStack

import pytest

from tests.firmware_bridge.drivers.flows import socket_in
from tests.firmware_bridge.drivers.rig import rig
from tests.namespaces import namespace, need, veth

pytestmark = pytest.mark.root

STATION = "02:00:00:00:00:01"
EAPOL = 0x888E


@pytest.mark.parametrize("protocol", ["eapol", "dhcp"])
def test_a_starved_station_can_renew_its_keys_and_its_address(tmp_path, monkeypatch, protocol):
    need("tc")
    (tmp_path / "iw").write_text("#!/bin/sh\n"), (tmp_path / "iw").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with ExitStack() as stack:
        station, hub = (stack.enter_context(namespace()) for _ in range(2))
        veth("wlan0", (station, "10.1.0.11/24"), (hub, "10.1.0.1/24"))
        station.run(f"ip link set wlan0 address {STATION}")
        settings = '[wifi]\ninterface = "wlan0"'
        driver = stack.enter_context(rig(tmp_path, "wifi", settings, prefix=hub.command()))
        driver.start()
        assert not driver.apply([STATION])

        def pair(family, address, target):
            sender, receiver = (
                stack.enter_context(socket_in(space, "", socket.SOCK_DGRAM, family))
                for space in (station, hub)
            )
            receiver.bind(address), receiver.settimeout(20)
            return lambda message: sender.sendto(message, target), receiver

        send_data, data = pair(None, ("", 9001), ("10.1.0.1", 9001))
        if protocol == "eapol":
            everybody = "wlan0", EAPOL, 0, 0, b"\xff" * 6
            send, receiver = pair(socket.AF_PACKET, ("wlan0", EAPOL), everybody)
        else:
            send, receiver = pair(None, ("", 67), ("10.1.0.1", 67))
        for _ in range(4):
            send_data(bytes(1400))
        send(b"\2\3key")
        assert receiver.recv(9) == b"\2\3key"
        passed = 0
        while select.select([data], [], [], 0)[0]:
            passed += bool(data.recv(1))
        assert passed < 4
