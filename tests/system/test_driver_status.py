"""A driver under the real daemon, as the ground station sees it."""

import json

import pytest

from tests.firmware_bridge.drivers.firmware import Cable, firmware
from tests.ground.hub import free_port
from tests.support import eih, running, wait_until


def test_a_drivers_failure_shows_in_the_status_until_it_is_mended(tmp_path):
    pytest.importorskip("serial")
    assert eih("init", tmp_path, "--port", free_port()).returncode == 0
    config = tmp_path / "hub.toml"
    config.write_text(config.read_text() + '\n[serial]\ndevice = "tty"\n')

    def unit_that_is(health):
        status = json.loads(eih("ctl", "-c", tmp_path / "ground.toml", "--json", "status").stdout)
        return next((unit for unit in status["units"] if unit["health"] == health), None)

    with (
        firmware() as radio,
        running("run", "-c", config),
        running("unit", "serial", "-c", config),
    ):
        failed = wait_until(lambda: unit_that_is("failed"))
        assert (failed["name"], failed["error"]) == ("serial", f"{tmp_path}/tty is not plugged in")
        cable = Cable(radio, tmp_path / "tty")
        cable.plug()
        try:
            assert wait_until(lambda: unit_that_is("ok"))["applied_sequence"] > 0
        finally:
            cable.unplug()
        assert sum(radio.bandwidths().values()) == pytest.approx(500_000, abs=4)
