import errno
import os
import threading
from contextlib import contextmanager

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eih_agent.daemon.ground.commands import CHANGES
from eih_agent.settings.fields import settings_of
from eih_agent.settings.model import Scenario
from eih_agent.state import journal, writes
from firmware_bridge.protocol import Hello, Progress, UnitMessage
from tests.daemon.parts import DOCUMENT, WORK, Parts, failing
from tests.support import wait_until

FASTER = {"hub.backhaul_bps": "200 kbit/s"}


@pytest.fixture
def hub(tmp_path):
    return Parts(tmp_path)


@contextmanager
def stalled_disk(monkeypatch):
    released, fsync = threading.Event(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda descriptor: released.wait(60) and fsync(descriptor))
    try:
        yield
    finally:
        released.set()


@pytest.mark.parametrize(
    ("kind", "what", "latency_s"),
    [
        ("set", FASTER, 50),
        ("set", {"hub.backhaul_reserve_bps": 2e4}, 125),
        ("set", {"user.b.1.paused": True}, 60),
        ("set", {"user.a.data_bits": "8 Mbit"}, 120),
        ("set", {"user.a.eta": 1, "user.a.cycles_per_bit": 5e4}, 300),
        ("add", {"id": "c", "data_bits": 5e6, **WORK}, 150),
        ("remove", ["a"], 40),
        ("push", {"hub": DOCUMENT["hub"]}, 0),
    ],
)
def test_a_dry_run_predicts_what_the_change_then_gives(hub, kind, what, latency_s):
    before = hub.controller.save()
    dry = hub.change(kind, what, dry_run=True)
    assert (dry["latency_before_s"], dry["latency_s"]) == pytest.approx((100, latency_s))
    assert (hub.controller.save(), hub.live.journal.revision) == (before, 1)
    answer = hub.change(kind, what)
    assert (answer["revision"], answer["latency_s"]) == (2, pytest.approx(latency_s))


@pytest.mark.parametrize(
    ("kind", "what", "reason"),
    [
        ("set", FASTER | {"hub.compute_cps": -1}, "hub.compute_cps: must be at least 0"),
        ("set", {"hub.backhaul": 1}, "did you mean 'backhaul_bps'?"),
        ("set", {"hub.backhaul_bps": None}, "backhaul_bps must be given"),
        ("set", {"control.lease_s": 1}, "at least twice tick_s"),
        ("set", {"user.b.2.priority": 1}, "no user has the id 'b.2'; did you mean 'b.1'?"),
        ("set", {"user.a.id": "z"}, "id cannot change"),
        ("add", {"id": "a", **WORK}, "two users have the id 'a'"),
        ("add", {"id": "\x1b[2J", **WORK}, "printable text"),
        ("remove", ["a", "nobody"], "no user has the id"),
        ("revert", 7, "revisions 1 to 1, not 7"),
    ],
)
def test_a_bad_change_changes_nothing_and_says_why(hub, kind, what, reason):
    answer = hub.change(kind, what)
    assert answer["error"] == "invalid" and reason in answer["reason"]
    assert hub.restarted().ask({"type": "get"}) == {"revision": 1, "values": DOCUMENT}


def test_no_other_table_is_within_reach(hub):
    others = set(settings_of(Scenario)) - {"hub", "user", "radio", "control"}
    assert {"agent", "ground", "traces", "tc", "event"} < others
    for table in others:
        for answer in (
            hub.change("set", {f"{table}.state_dir": "elsewhere"}),
            hub.change("push", DOCUMENT | {table: {}}),
            hub.ask({"type": "get", "keys": [table]}),
        ):
            assert "stays with the hub's own file" in answer["reason"]


def test_the_tables_within_reach_hold_no_path_and_no_free_text():
    tables = settings_of(Scenario)
    kinds = {
        type(setting.kind).__name__
        for table in ("hub", "user", "radio", "control")
        for key, setting in settings_of(tables[table].kind.of).items()
        if key != "id"
    }
    assert kinds <= {"Quantity", "Integer", "Flag", "Choice", "Position"}


def test_a_change_is_neither_applied_nor_answered_until_it_is_saved(hub, monkeypatch):
    command = hub.command("set", FASTER)
    with stalled_disk(monkeypatch):
        answers = hub.send(command)
        assert (answers, hub.get("hub.backhaul_bps"), hub.outcome(command)) == ([], 1e5, "saving")
        assert hub.send(command)[0]["error"] == "busy"
    hub.settle()
    assert (answers[0]["revision"], hub.outcome(command)) == (2, "applied")


def test_a_retry_takes_effect_once_even_after_a_restart(hub):
    command = hub.command("set", FASTER)
    hub.ask(command)
    hub.change("set", {"hub.backhaul_bps": 4e5})
    for again in (hub, hub.restarted()):
        answer = again.ask(command)
        assert (answer["revision"], answer["repeated"]) == (2, True)
        assert again.get("hub.backhaul_bps") == 4e5
    assert "another command" in again.ask(command | {"what": {"hub.compute_cps": 1}})["reason"]


def test_a_command_that_is_no_longer_remembered_is_never_applied_again(hub, monkeypatch):
    monkeypatch.setattr(journal, "ENTRIES_KEPT", 3)
    command = hub.command("set", FASTER)
    hub.ask(command)
    for rate in (3e5, 4e5):
        hub.change("set", {"hub.backhaul_bps": rate})
    assert hub.ask(command)["repeated"]
    hub.change("set", {"hub.backhaul_bps": 5e5})
    assert (hub.ask(command)["error"], hub.outcome(command)) == ("unknown", "forgotten")
    assert (hub.get("hub.backhaul_bps"), len(hub.live.journal.entries)) == (5e5, 3)


def test_a_late_copy_of_a_refused_command_is_refused_too(hub):
    command = hub.command("set", {"user.c.priority": 1})
    refused = hub.ask(command)
    hub.change("add", {"id": "c", **WORK})
    assert hub.ask(command) == refused and hub.get("user.c.priority") == 0


def test_stale_and_expired_commands_are_refused(hub):
    waited, from_before = hub.command("set", FASTER, ttl_s=5), hub.command("set", FASTER)
    waited["clock"]["time_s"] -= 6
    assert hub.ask(waited)["error"] == "expired"
    assert hub.change("set", {"user.a.priority": 1}, if_revision=1)["revision"] == 2
    assert hub.change("set", FASTER, if_revision=1)["error"] == "stale"
    hub = hub.restarted()
    assert hub.ask(from_before)["error"] == "restarted"
    assert (hub.get("hub.backhaul_bps"), hub.outcome(waited)) == (1e5, "not_applied")


def test_revert_and_the_audit_log(hub, monkeypatch):
    monkeypatch.setattr(journal, "_DOCUMENTS_KEPT", 3)
    hub.change("set", FASTER)
    hub.change("remove", ["a"])
    assert hub.change("revert", 1)["latency_s"] == pytest.approx(100)
    assert hub.ask({"type": "get"})["values"] == DOCUMENT
    log = hub.ask({"type": "revisions"})["revisions"]
    assert [(e["revision"], e["by"], e["changes"], e["revertible"]) for e in log] == [
        (1, None, "", False),
        (2, "ops", "hub.backhaul_bps 100000 -> 200000", True),
        (3, "ops", "user.a removed", True),
        (4, "ops", "hub.backhaul_bps 200000 -> 100000; user.a added", True),
    ]


def run_out_the_trial(hub, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(hub.live, "_trial_ends_at", lambda: 0.0)
        hub.live.tend()


def test_a_trial_is_kept_if_confirmed_and_blocks_other_changes(hub):
    assert hub.change("set", FASTER, confirm_within_s=600)["confirm_within_s"] > 500
    assert "on trial" in hub.change("remove", ["a"])["reason"]
    hub = hub.restarted()
    assert hub.alerts() == ["unconfirmed"]
    assert hub.change("confirm")["changes"] == "revision 2 confirmed"
    assert (hub.live.journal.trial, hub.get("hub.backhaul_bps")) == (None, 2e5)
    assert hub.change("confirm")["reason"] == "nothing awaits confirmation"


def test_a_trial_is_rolled_back_at_once_after_a_reboot(hub, monkeypatch):
    hub.change("set", FASTER, confirm_within_s=600)
    monkeypatch.setattr("eih_agent.daemon.live_settings.machine_boot", lambda: "another")
    hub = hub.restarted()
    assert (hub.get("hub.backhaul_bps"), hub.alerts()) == (1e5, ["rolled_back"])


def test_a_stalled_confirmation_does_not_hold_up_the_roll_back(hub, monkeypatch):
    hub.change("set", FASTER, confirm_within_s=600)
    confirm = hub.command("confirm")
    with stalled_disk(monkeypatch):
        answers = hub.send(confirm)
        run_out_the_trial(hub, monkeypatch)
        assert hub.status()["latency_s"] == pytest.approx(100)
    hub.settle()
    assert answers[0]["error"] == "busy" and "rolled back" in hub.ask(confirm)["reason"]
    assert hub.restarted().get("hub.backhaul_bps") == 1e5


def test_a_command_that_outlives_a_stalled_disk_is_not_applied_late(hub, monkeypatch):
    monkeypatch.setattr(writes, "_STALLED_AFTER_S", 0.0)
    command = hub.command("set", FASTER, ttl_s=0.5)
    with stalled_disk(monkeypatch):
        assert hub.send(command) == []
        assert "has not answered" in hub.send(hub.command("remove", ["a"]))[0]["reason"]
        assert hub.alerts() == ["disk"]
        dies_s = command["clock"]["time_s"] + 0.5
        wait_until(lambda: hub.command("confirm")["clock"]["time_s"] > dies_s)
    hub.settle()
    assert (hub.outcome(command), hub.restarted().get("hub.backhaul_bps")) == ("not_applied", 1e5)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EIO])
def test_a_failing_disk_refuses_changes_until_it_recovers(hub, monkeypatch, code):
    with failing(monkeypatch, "fsync", OSError(code, os.strerror(code))):
        answer = hub.change("set", FASTER)
        assert answer["error"] == "refused" and os.strerror(code) in answer["reason"]
        assert (hub.get("hub.backhaul_bps"), hub.alerts()) == (1e5, ["disk"])
    assert (hub.change("set", FASTER)["revision"], hub.alerts()) == (2, [])


def test_a_write_that_fails_after_its_rename_is_unknown_until_it_is_undone(hub, monkeypatch):
    failures = [OSError(errno.EIO, "Input/output error")]

    def sync_folder(folder):
        if failures:
            raise failures.pop()

    monkeypatch.setattr("eih_agent.state.files._sync_folder", sync_folder)
    command = hub.command("set", FASTER)
    assert (hub.ask(command)["error"], hub.outcome(command)) == ("unknown", "not_applied")
    assert hub.restarted().get("hub.backhaul_bps") == 1e5


def test_settings_on_which_the_planner_fails_are_not_saved(hub, monkeypatch):
    monkeypatch.setattr("eih_agent.control.scheduler.decide", lambda situation: 1 / 0)
    assert "the planner fails" in hub.change("set", FASTER)["reason"]
    assert hub.live.journal.revision == 1


NAMES = st.sampled_from(["hub", "user", "id", "a", "hub.compute_cps", "user.a.eta", "user.a", "."])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 2**63) | st.floats() | st.binary() | NAMES,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES | st.binary(), inner),
    max_leaves=5,
)


def test_any_request_gets_one_answer_and_no_crash(hub):
    kinds = st.sampled_from([*CHANGES, "get", "status", "glance", "outcome", "revisions"])
    fields = st.sampled_from(["id", "clock", "ttl_s", "keys", "first", "count", "type"])

    @settings(max_examples=150)
    @given(kinds, VALUES, st.dictionaries(fields, VALUES, max_size=1))
    def check(kind, what, more):
        answer = hub.ask(hub.command(kind, what, dry_run=True) | more)
        assert "reason" in answer or answer["revision"] == 1

    check()


def test_removing_a_user_tells_what_is_stranded_and_keeps_the_total(tmp_path):
    hub = Parts(tmp_path)
    report = Progress(["a"], received_bits=[24e3], sent_bits=[8e3], stored_raw_bits=[16e3])
    hub.controller.receive(UnitMessage("relay", 1, 0.0, report), hub.live.mission.now())
    assert "2 kB stays stranded" in hub.change("remove", ["a"])["changes"]
    assert hub.status()["sent_bits"] == 8e3


def test_a_relay_that_is_set_up_and_never_joins_is_an_alert(tmp_path, monkeypatch):
    monkeypatch.setattr("eih_agent.daemon.ground.queries._RELAY_START_S", 0)
    relay = {"store": "s", "listen": "ipc://a", "collector": "ipc://b"}
    hub = Parts(tmp_path, DOCUMENT | {"relay": relay})
    assert hub.alerts() == ["relay_missing"]
    hub.controller.receive(UnitMessage("relay", 1, 0.0, Hello([])), hub.live.mission.now())
    assert hub.alerts() == []
