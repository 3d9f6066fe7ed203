import errno
import os
import threading
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from eih_agent.record import format as form
from eih_agent.record import writer as recorder_module
from eih_agent.record.controller import RecordingController
from eih_agent.record.reader import Record
from eih_agent.record.replay import replay
from eih_agent.record.segments import OneFile, Segments
from eih_agent.record.writer import BackgroundRecorder, Recorder, open_recorder
from tests.hubs import worked
from tests.records import entries_of, fly, of_kind
from tests.support import wait_until


@pytest.fixture(autouse=True)
def quick_thread(monkeypatch):
    monkeypatch.setattr(recorder_module, "_WRITE_INTERVAL_S", 0.005)
    monkeypatch.setattr(recorder_module, "_RETRY_S", 0.0)
    monkeypatch.setattr(recorder_module, "_CLOSE_TIMEOUT_S", 20.0)


class Flight:
    def __init__(self, store):
        self.recorder = BackgroundRecorder(store)
        self.controller = RecordingController(worked(), 0.0, None, self.recorder)
        self.now, self.schedules = 0, []

    def until(self, condition):
        def go_on():
            self.schedules += fly(self.controller, self.now, 1)
            self.now += 1
            return condition(self.recorder.counts())

        wait_until(go_on)

    def events(self):
        return [event.name for event in self.controller.events if event.name.startswith("record")]


class StallingDisk(Segments):
    def __init__(self, folder):
        super().__init__(folder, 1e9)
        self.moving = threading.Event()
        self.moving.set()

    def write(self, block, has_snapshot):
        self.moving.wait(60)
        super().write(block, has_snapshot)


def assert_one_gap_then_replays(folder, flight):
    lost = flight.recorder.counts()["record_lost_entries"]
    record = Record([folder])
    outcome = replay(record)
    assert [loss.entries for loss in record.losses] == [lost]
    assert outcome.difference is None
    assert outcome.skipped_schedules == 0
    assert 0 < outcome.schedules < len(flight.schedules)
    assert of_kind(entries_of(folder), form.SCHEDULE)[-1][2]["sequence"] == len(flight.schedules)
    assert flight.events() == ["record_failed", "record_resumed"]
    assert flight.recorder.counts()["record_gaps"] == 1


def test_the_folder_keeps_its_bound_across_restarts_and_each_segment_replays_alone(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(recorder_module, "_QUEUE_ROWS", 400)
    (tmp_path / "notes.txt").write_text("mine")
    for _ in range(3):
        with closing(Recorder(Segments(tmp_path, 64_000))) as recorder:
            controller = RecordingController(worked(), 0.0, None, recorder)
            for start_s in range(0, 50, 5):
                fly(controller, start_s, 5)
                assert sum(p.stat().st_size for p in tmp_path.glob("*.eihrec")) <= 64_000
        for number, path in enumerate(sorted(tmp_path.iterdir())):
            os.utime(path, (1e9 - number, 1e9 - number))  # the wall clock runs backwards
    segments = form.segments_in(tmp_path)
    assert segments[0][:2] > (1, 1)
    assert [part for run, part, _ in segments if run == 3][:2] == [1, 2]
    assert (tmp_path / "notes.txt").read_text() == "mine"
    outcomes = [replay(Record([path])) for *_, path in segments]
    assert not any(outcome.difference or outcome.skipped_schedules for outcome in outcomes)
    whole = replay(Record([tmp_path]))
    assert whole.difference is None
    assert whole.schedules == sum(outcome.schedules for outcome in outcomes) > 50


@pytest.mark.parametrize("fault", ["read-only", "full", "deleted"])
def test_a_failing_disk_leaves_a_counted_gap_and_then_a_snapshot(tmp_path, monkeypatch, fault):
    def read_only(_):
        raise OSError(errno.EROFS, "Read-only file system")

    def full(_):
        return SimpleNamespace(f_blocks=9000, f_bavail=100, f_frsize=4096)

    flight = Flight(Segments(tmp_path, 1e9))
    flight.until(lambda counts: counts["record_entries"] > 8)
    with monkeypatch.context() as patch:
        if fault == "deleted":
            patch.setattr(os, "fstat", lambda _: SimpleNamespace(st_nlink=0))
        patch.setattr(os, "statvfs", {"read-only": read_only, "full": full}.get(fault, os.statvfs))
        flight.until(lambda counts: flight.events())
        if fault != "deleted":
            flight.until(lambda counts: counts["record_lost_entries"] > 20)
            assert fault in flight.recorder.error.lower()
            assert len(list(tmp_path.iterdir())) == 1
    flight.until(lambda counts: flight.events()[-1] == "record_resumed")
    flight.recorder.close()
    if fault == "deleted":  # each new segment is written at once, so there may be several gaps
        assert len(list(tmp_path.iterdir())) > 1
        assert replay(Record([tmp_path])).difference is None
    else:
        assert_one_gap_then_replays(tmp_path, flight)


def test_a_stalled_disk_bounds_the_queue_and_holds_up_no_schedule(tmp_path, monkeypatch):
    monkeypatch.setattr("eih_agent.record.controller._SNAPSHOT_INTERVAL_S", 1e9)
    disk = StallingDisk(tmp_path)
    flight = Flight(disk)
    flight.until(lambda counts: counts["record_entries"] > 8)
    disk.moving.clear()
    flight.recorder._most_rows = 400  # until the next snapshot, so only the stall overflows it
    flight.until(lambda counts: counts["record_lost_entries"] > 50)
    queued = len(flight.recorder._queue)
    flight.until(lambda counts: counts["record_lost_entries"] > 100)
    assert len(flight.recorder._queue) <= queued
    assert len(flight.schedules) >= flight.now
    disk.moving.set()
    flight.until(lambda counts: "record_resumed" in flight.events())
    flight.recorder.close()
    assert_one_gap_then_replays(tmp_path, flight)


def test_closing_does_not_wait_for_a_stalled_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder_module, "_CLOSE_TIMEOUT_S", 0.05)
    disk = StallingDisk(tmp_path)
    disk.moving.clear()
    flight, started = Flight(disk), time.monotonic()
    flight.recorder.close()
    assert time.monotonic() - started < 30
    assert not list(tmp_path.iterdir())
    disk.moving.set()


def test_a_folder_that_cannot_be_made_does_not_stop_the_start(tmp_path):
    (tmp_path / "file").touch()
    flight = Flight(Segments(tmp_path / "file" / "record", 1e9))
    flight.until(lambda counts: flight.recorder.error == "Not a directory")
    flight.recorder.close()
    assert flight.schedules


def test_a_block_over_the_bound_deletes_nothing(tmp_path):
    (old := tmp_path / form.segment_name(1, 1)).write_bytes(b"old")
    with pytest.raises(OSError, match=r"record\.max_bits is too small"):
        Segments(tmp_path, 64_000).write(bytes(70_000), has_snapshot=True)
    assert list(tmp_path.iterdir()) == [old]


def test_a_fault_in_making_an_entry_costs_no_schedule(tmp_path, monkeypatch):
    flight = Flight(Segments(tmp_path, 1e9))
    monkeypatch.setattr(flight.controller, "_view", lambda now: 1 / 0)
    assert flight.controller.step(0.0).sequence == 1
    flight.recorder.close()
    assert "ZeroDivisionError" in flight.recorder.error


def test_only_the_controllers_tables_are_recorded(tmp_path):
    scenario = worked(agent={"secret_key": "/keys/hub.key_secret", "endpoint": "ipc:///run/x"})
    with closing(Recorder(OneFile(tmp_path / "r"))) as recorder:
        RecordingController(scenario, 0.0, None, recorder).configure(scenario, 1.0)
    snapshot, reload, _ = entries = entries_of(tmp_path / "r")
    assert set(snapshot[2]["settings"]) == {"hub", "user", "radio", "control"}
    assert reload[2]["settings"]["control"]["tick_s"] == scenario.control.tick_s
    assert "secret" not in repr(entries)


@pytest.mark.parametrize(
    ("agent", "record", "folder"),
    [
        ({}, {}, None),
        ({"state_dir": "state"}, {}, "state/record"),
        ({"state_dir": "state"}, {"enabled": False}, None),
        ({"state_dir": "state"}, {"folder": "card", "max_bits": "1 MB"}, "card"),
    ],
)
def test_where_the_settings_put_the_record(tmp_path, monkeypatch, agent, record, folder):
    monkeypatch.chdir(tmp_path)
    scenario = worked(agent=agent, record=record)
    if recorder := open_recorder(scenario.record, scenario.agent.state_dir):
        RecordingController(scenario, 0.0, None, recorder)
        recorder.close()
    expected = [Path(folder, "000001-000001.eihrec")] if folder else []
    assert list(Path().rglob("*.eihrec")) == expected
