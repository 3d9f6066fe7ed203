import io
import math
import os

from hypothesis import given, settings
from hypothesis import strategies as st
from structlog.testing import capture_logs

from firmware_bridge.protocol import Channel, Platform, UnitMessage, decode_from_unit, encode
from firmware_bridge.sources import delivery
from firmware_bridge.sources.delivery import Delivery, at_once, in_order
from firmware_bridge.sources.devices import DeviceMap
from firmware_bridge.sources.feeds import Feed, open_feed
from firmware_bridge.sources.outputs import Printer
from firmware_bridge.sources.reading import Account, Reading


def aged(readings):
    return [
        sample
        for report in at_once(in_order(readings))
        for sample in zip(report.ages_s, report.users, report.values, strict=True)
    ]


@settings(max_examples=30)
@given(st.lists(st.tuples(st.integers(0, 50), st.sampled_from("ab")), min_size=1, max_size=20))
def test_a_saved_file_in_any_order_goes_oldest_first_and_ends_now(rows):
    readings = [Reading(at, Channel([user], [at / 2])) for at, user in rows]
    end = max(at for at, _ in rows)
    rows.sort(key=lambda row: row[0])
    assert aged(readings) == [(end - at, user, at / 2) for at, user in rows]


def test_without_times_a_users_samples_are_a_second_apart():
    readings = [Reading(None, Channel([user], [1.0])) for user in "ababa"]
    assert [age_s for age_s, _, _ in aged(readings)] == [2, 2, 1, 1, 0]


def test_a_samples_own_age_counts():
    readings = [
        Reading(9, Channel(["a"], [1], ages_s=[0])),
        Reading(9, Channel(["b"], [2], ages_s=[4])),
    ]
    assert aged(readings) == [(4, "b", 2), (0, "a", 1)]


def test_batches_fit_the_protocol_and_keep_an_instant_together():
    times = [at // 7 for at in range(2100)] + [999] * 10_500
    reports = list(at_once(in_order(Reading(at, Channel(["u" * 64], [1.5])) for at in times)))
    for report in reports:
        decode_from_unit(encode(UnitMessage("u", 1, 0.0, report)))
    assert sum(len(report.users) for report in reports) == len(times)
    assert reports[0].ages_s[-1] != reports[1].ages_s[0]


def test_endurance_counts_from_the_end_of_the_file():
    past = [(0, Platform(endurance_s=5)), (10, Platform(endurance_s=100)), (40, Platform())]
    assert [report.endurance_s for report in at_once(past)] == [0, 70, None]


def test_a_live_feed_that_gives_nothing_is_pointed_out_once(monkeypatch):
    monkeypatch.setattr(delivery, "_QUIET_S", -math.inf)
    reading, writing = os.pipe()
    os.write(writing, b"noise")
    os.close(writing)
    outlet = Printer(io.StringIO())
    quiet = Delivery(outlet, DeviceMap(), Account(), dating=False, speed=None, wait_s=1)
    with Feed(reading) as feed, capture_logs() as logs:
        quiet.run(feed, (None for _ in [0] if not feed.readall()))
    assert [entry["event"] for entry in logs] == ["nothing_to_report"]


def test_a_followed_file_survives_being_emptied_and_replaced(tmp_path):
    path = tmp_path / "log"
    path.write_text("at first")
    with open_feed(str(path), follow=True) as feed:
        assert (feed.read(99), feed.live) == (b"at first", False)
        path.write_text("short")
        assert (feed.read(99), feed.live) == (b"short", True)
        path.rename(tmp_path / "log.1")
        path.write_text("a new file")
        assert feed.read(99) == b"a new file"


def test_a_followed_fifo_outlives_its_writers(tmp_path):
    os.mkfifo(path := tmp_path / "fifo")
    with open_feed(str(path), follow=True) as feed:
        for text in (b"one", b"two"):
            writes = iter([lambda: None, lambda text=text: path.write_bytes(text)])
            feed.idle = lambda writes=writes: next(writes)()  # once with no writer at all
            assert feed.read(99) == text
