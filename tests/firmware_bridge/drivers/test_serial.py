"""The serial driver against the C firmware, over a pseudo-terminal."""

import random
import signal
import zlib

import pytest

from firmware_bridge.protocol import Channel
from tests.firmware_bridge.drivers.firmware import Cable, firmware
from tests.firmware_bridge.drivers.rig import rig
from tests.support import wait_until

pytest.importorskip("serial")

USERS = ["cam", "tür"]
CAM, DOOR = 7, zlib.crc32("tür".encode())
SETTINGS = '[serial]\ndevice = "tty"\nuser = [{ id = "cam", node = 7 }]\n'


@pytest.fixture
def radio():
    with firmware() as made:
        yield made


@pytest.fixture
def cable(radio, tmp_path):
    made = Cable(radio, tmp_path / "tty")
    made.plug()
    yield made
    made.unplug()


@pytest.fixture
def driver(cable, tmp_path):
    with rig(tmp_path, "serial", SETTINGS) as made:
        yield made


def test_schedules_go_down_samples_come_up_and_stopping_releases_the_radio(radio, cable, driver):
    driver.start()
    assert not driver.apply(USERS, bandwidth_hz=[600_000.9, 399_999.1], lend_bandwidth=[1])
    assert radio.shares == {CAM: (600_000, 0, 10**6, 0), DOOR: (399_999, 0, 10**6, 1)}
    cable.do("report", 0, 3, DOOR, -325, 99, 0, CAM, 1250)
    assert driver.report(Channel) == Channel(["tür", "cam"], [-3.25, 12.5], "snr_db")
    assert not driver.apply(["tür"], bandwidth_hz=[1e6])
    assert radio.changes[2:] == [(CAM, 0), (DOOR, 10**6)]

    assert "room for 16 users" in driver.apply(list(map(str, range(17))))
    assert "both node" in driver.apply(["plumless", "buckeroo"])  # the same CRC-32
    radio.do("refuse", 9)
    assert "own code 9" in driver.apply(USERS)
    assert radio.bandwidths() == {DOOR: 10**6}
    second = driver.run()
    assert (second.returncode, "another program holds it" in second.stderr) == (1, True)
    assert driver.stop() == 0
    assert radio.changes[-1] == "release"


def test_it_retries_through_noise_and_the_radio_acts_once(radio, cable, driver):
    driver.start()
    noise = random.Random(6)
    spoilt = []

    def spoil_the_next(direction):
        def spoil(data):
            setattr(cable, direction, lambda data: noise.randbytes(40) + data)
            spoilt.append(direction)
            return data[:6] + noise.randbytes(3) + data[9:]

        setattr(cable, direction, spoil)

    for hertz in (1000, 2000):
        spoil_the_next("down")
        spoil_the_next("up")
        assert not driver.apply(["cam"], bandwidth_hz=[hertz])
    assert len(spoilt) == 4
    assert radio.changes == [(CAM, 1000), (CAM, 2000)]


def test_a_radio_that_applies_but_is_not_heard_goes_back_to_the_old_schedule(radio, cable, driver):
    driver.start()
    assert not driver.apply(["cam"], bandwidth_hz=[1000])
    cable.up = lambda data: b""
    assert "no ack from" in driver.apply(["cam"], bandwidth_hz=[2000])
    assert radio.bandwidths() == {CAM: 2000}
    cable.up = lambda data: data
    wait_until(lambda: radio.bandwidths() == {CAM: 1000})


def test_it_outlives_a_reboot_and_an_unplugging_and_the_radio_outlives_it(radio, cable, driver):
    cable.unplug()
    driver.start()
    assert "not plugged in" in driver.apply(USERS)
    cable.plug()
    assert not driver.apply(USERS, bandwidth_hz=[1000, 2000])
    cable.do("boot", 0)
    wait_until(lambda: radio.bandwidths() == {CAM: 1000, DOOR: 2000})
    cable.unplug()
    assert "plugged" in driver.apply(USERS, bandwidth_hz=[3000, 0])
    radio.do("boot", 0)
    cable.plug()
    wait_until(lambda: radio.bandwidths() == {CAM: 1000, DOOR: 2000})

    assert not driver.apply(USERS, bandwidth_hz=[11, 0], hub_bandwidth_hz=11, lease_s=0.5)
    driver.stop(signal.SIGKILL)
    wait_until(lambda: radio.bandwidths() == {CAM: 5, DOOR: 5})
