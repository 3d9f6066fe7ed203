import json
import math
from contextlib import closing
from dataclasses import replace

import pytest

from eih_agent.cli.main import main
from eih_agent.control import scheduler
from eih_agent.control.controller import Controller
from eih_agent.record import format as form
from eih_agent.record.controller import RecordingController
from eih_agent.record.reader import Record
from eih_agent.record.replay import replay
from eih_agent.record.segments import OneFile
from eih_agent.record.writer import Recorder
from eih_agent.settings.control import POLICIES
from eih_agent.settings.load import load_scenario
from eih_agent.simulation.recorded import simulate_into
from tests.hubs import worked
from tests.records import SAMPLE_SCENARIO, blocks_of, entries_of, fly, of_kind, write


@pytest.fixture
def flown(tmp_path, monkeypatch):
    """A flight that resumed saved state, with a new epoch, a reload and a snapshot every 5 s."""
    monkeypatch.setattr("eih_agent.record.controller._SNAPSHOT_INTERVAL_S", 5.0)
    earlier = Controller(worked())
    fly(earlier, 0, 3)
    with closing(Recorder(OneFile(tmp_path / "r"))) as recorder:
        controller = RecordingController(worked(), 3.0, earlier.save(), recorder)
        controller.begin_epoch(7, 3.0)
        fly(controller, 3, 6)
        controller.configure(worked(hub={"compute_cps": 2e9}), 9.0)
        fly(controller, 9, 6)
    return tmp_path / "r"


def run(capsys, *args):
    status = main(["replay", "--json", *map(str, args)])
    return status, json.loads(capsys.readouterr().out)


def test_an_untouched_record_is_identical(flown, capsys):
    schedules = len(of_kind(entries_of(flown), form.SCHEDULE))
    assert schedules >= 12
    assert run(capsys, flown) == (
        0,
        {
            "identical": True,
            "schedules": schedules,
            "messages": 24,
            "skipped_schedules": 0,
            "difference": None,
            "losses": [],
        },
    )


@pytest.mark.parametrize("policy", POLICIES)
def test_the_controller_carries_on_exactly_from_every_snapshot(tmp_path, monkeypatch, policy):
    monkeypatch.setattr("eih_agent.record.controller._SNAPSHOT_INTERVAL_S", 8.0)
    scenario = load_scenario(SAMPLE_SCENARIO)
    users = tuple(replace(user, spectral_efficiency=None, snr_db=15.0) for user in scenario.users)
    scenario = replace(scenario, users=users, control=replace(scenario.control, policy=policy))
    simulate_into(tmp_path / "r", scenario)
    entries = entries_of(tmp_path / "r")
    starts = [n for n, entry in enumerate(entries) if entry[0] == form.SNAPSHOT]
    assert len(starts) > 8
    # With a hole before each snapshot, the replay must start again from every one.
    blocks = blocks_of([e for entry in entries for e in [entry] * (1 + (entry[0] == b"S"))])
    holes = {start + rank for rank, start in enumerate(starts)}
    (tmp_path / "r").write_bytes(b"".join(b for n, b in enumerate(blocks) if n not in holes))
    outcome = replay(Record([tmp_path / "r"]))
    assert outcome.difference is None
    assert outcome.schedules == len(of_kind(entries, form.SCHEDULE))


def test_one_bit_is_a_difference_unless_a_tolerance_is_given(flown, capsys):
    entries = entries_of(flown)
    _, time_s, schedule = of_kind(entries, form.SCHEDULE)[4]
    true = schedule["access_bps"][2]
    schedule["access_bps"][2] = tampered = math.nextafter(true, math.inf)
    of_kind(entries, form.SCHEDULE)[8][2]["eta"][0] += 1e-6
    status, result = run(capsys, write(flown, entries))
    assert (status, result["identical"], result["schedules"]) == (1, False, 4)
    assert result["difference"] == {
        "segment": "r",
        "time_s": time_s,
        "epoch": 7,
        "sequence": 5,
        "field": "access_bps",
        "user": "lidar",
        "recorded": tampered,
        "replayed": true,
    }
    found = run(capsys, flown, "--tolerance", "1e-9")[1]["difference"]
    assert (found["sequence"], found["field"], found["user"]) == (9, "eta", "cam-1")
    assert run(capsys, flown, "--tolerance", "1e-3")[0] == 0
    assert main(["replay", str(flown)]) == 1
    assert f"user      lidar\n  recorded  {tampered!r}\n" in capsys.readouterr().out


def test_a_release_that_decides_differently_is_caught_at_that_schedule(flown, monkeypatch):
    plan = scheduler.Scheduler.plan

    def changed(self, *args):
        schedule, notes = plan(self, *args)
        return replace(schedule, paused=[3] * (schedule.sequence >= 6)), notes

    monkeypatch.setattr(scheduler.Scheduler, "plan", changed)
    found = replay(Record([flown])).difference
    assert (found.sequence, found.field, found.replayed) == (6, "paused[0]", "gas")
    assert found.recorded is None


def test_a_tampered_input_shows_in_the_next_schedule(flown):
    entries = entries_of(flown)
    of_kind(entries, form.SETTINGS)[0][2]["settings"]["hub"]["compute_cps"] = 3e9
    found = replay(Record([write(flown, entries)])).difference
    assert (found.time_s, found.field, found.user) == (9.0, "hub_compute_cps", None)
    assert (found.recorded, found.replayed) == (2e9, 3e9)


def test_a_schedule_that_is_not_due_is_a_difference(flown):
    entries = entries_of(flown)
    first = of_kind(entries, form.SCHEDULE)[0]
    entries.insert(entries.index(first), first)
    found = replay(Record([write(flown, entries)])).difference
    assert (found.field, found.recorded, found.replayed) == ("schedule", "made", None)


def test_a_planner_that_fails_from_the_start_replays(tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler.Scheduler, "plan", lambda *_: 1 / 0)
    with closing(Recorder(OneFile(tmp_path / "r"))) as recorder:
        controller = RecordingController(worked(), 0.0, None, recorder)
        assert controller.step(0.0) is None
        monkeypatch.undo()
        assert controller.step(5.0).sequence == 2
    found = replay(Record([tmp_path / "r"])).difference
    assert (found.time_s, found.recorded, found.replayed) == (0.0, None, "made")


def test_after_damage_it_goes_on_from_the_next_snapshot(flown, capsys):
    entries = entries_of(flown)
    blocks = blocks_of(entries)
    hit = entries.index(of_kind(entries, form.MESSAGE)[2])
    blocks[hit] = bytes(len(blocks[hit]))
    flown.write_bytes(b"".join(blocks))
    resumed = entries.index(of_kind(entries, form.SNAPSHOT)[1])
    status, result = run(capsys, flown)
    assert (status, result["losses"][0]["entries"]) == (0, 1)
    assert result["skipped_schedules"] == len(of_kind(entries[hit:resumed], form.SCHEDULE)) > 0


def test_a_record_that_cannot_be_replayed_is_never_called_identical(flown, capsys):
    entries = entries_of(flown)
    entries[0][2]["state"] = form.pack({"schedule": {"from": "another release"}})
    assert main(["replay", str(write(flown, entries))]) == 1
    assert "cannot carry on from the snapshot" in capsys.readouterr().err
    assert main(["replay", str(write(flown, entries[1:5]))]) == 1
    assert "nothing to replay" in capsys.readouterr().err
    assert main(["replay", str(flown.parent)]) == 2
    assert "holds no flight record" in capsys.readouterr().err


def test_an_input_that_breaks_the_controller_is_named(flown, capsys, monkeypatch):
    monkeypatch.setattr(Controller, "configure", lambda *_: 1 / 0)
    assert main(["replay", str(flown)]) == 1
    assert "fails on its input at 9 s: ZeroDivisionError" in capsys.readouterr().err
