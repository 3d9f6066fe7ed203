"""A unit and a station whose wall clock jumps, with a hub whose own jumps another way.

python -m tests.system.clock_jumps FOLDER    (with wall_clock.c preloaded)
"""

import os
import signal
import sys
import time
from pathlib import Path

import pytest

from eih_agent.errors import Refusal
from tests.faults import Radio
from tests.ground.hub import Hub, alert_kinds
from tests.ground.link import BadLink, is_message
from tests.support import wait_until

YEAR_S = 31_556_952


class WallClock:
    def __init__(self, path):
        self._path = path
        self._real_minus_monotonic_s = time.time() - time.monotonic()

    def set(self, year):
        offset_s = (year - 1970) * YEAR_S + 60 - self._real_minus_monotonic_s - time.monotonic()
        with self._path.open("r+b") as file:
            file.write(int(offset_s).to_bytes(8, sys.byteorder, signed=True))


def year_of(unix_time_s):
    return 1970 + unix_time_s // YEAR_S


def main(folder):
    ours, hubs = WallClock(Path(os.environ["WALL_CLOCK_OFFSET"])), WallClock(folder / "hub-clock")
    (folder / "hub-clock").write_bytes(bytes(8))
    os.environ["WALL_CLOCK_OFFSET"] = str(folder / "hub-clock")

    def jump(our_year, hubs_year):
        ours.set(our_year)
        hubs.set(hubs_year)
        assert year_of(time.time()) == our_year

    def under_the_command(years, fault=None):
        """A link on which the clocks jump after a command is dated and before it arrives."""
        messages = []

        def carry(direction, data):
            messages.extend([data] * is_message(data))
            if is_message(data) and len(messages) == 3:
                jump(*years)
                return fault
            return None

        return BadLink(hub.port, fault=carry)

    jump(1970, 1970)
    with Hub(folder / "hub") as hub, Radio(hub) as radio, hub.client() as client:
        assert hub.events("ready")[0]["timestamp"].startswith("1970-01-01")
        client.set({"control.lease_s": 60, "control.deadline_s": 3600})
        for years in (2030, 2060), (1990, 1975):
            with under_the_command(years) as link, hub.client(endpoint=link.endpoint) as far:
                far.set({"user.gas.priority": years[0]}, confirm_within_s=600)
            assert year_of(client.revisions()[-1]["unix_time_s"]) == years[1]
            jump(years[0] + 20, years[1] + 20)
            radio.fresh_schedule()
            status = client.status()
            [trial] = status["alerts"]
            assert 500 < trial["left_s"] < 600 and 3500 < status["deadline_left_s"] < 3600
            assert 0 <= status["units"][0]["age_s"] < 60
            client.confirm()
        assert not radio.fallbacks and not hub.events("unit_lost")

        # What should run out still does, although the date falls back by decades meanwhile.
        with (
            under_the_command((2000, 1985), "freeze") as link,
            hub.client(endpoint=link.endpoint, patience_s=0.3) as far,
            pytest.raises(Refusal, match="outlived its time to live"),
        ):
            far.remove("gas", ttl_s=0.2)
        client.set({"control.lease_s": 0.3})
        client.set({"hub.compute_cps": 6e9}, confirm_within_s=0.3)
        jump(1985, 1970)
        wait_until(lambda: "rolled_back" in alert_kinds(client))
        assert radio.fresh_schedule().lease_s == 0.3
        hub.process.send_signal(signal.SIGSTOP)
        jump(1970, 1970)
        wait_until(lambda: radio.unit.fallen_back)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
