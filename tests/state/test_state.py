import errno
import os
import shutil

import msgpack
import pytest

from eih_agent.daemon.startup import open_settings
from eih_agent.errors import Refusal
from eih_agent.settings.load import parse_scenario
from eih_agent.state.files import FORMAT, StateFolder, seal, unseal
from firmware_bridge.protocol import Hello, Progress, UnitMessage
from tests.daemon.parts import DOCUMENT, WORK, Parts, failing
from tests.state.sample import SAMPLES


@pytest.fixture
def hub(tmp_path):
    return Parts(tmp_path / "state")


def hear(hub, body):
    hub.controller.receive(UnitMessage("radio", 1, 0.0, body), hub.live.mission.now())


def checkpoint(hub):
    hub.live.checkpoint()
    hub.settle()


def with_hub(**values):
    return DOCUMENT | {"hub": DOCUMENT["hub"] | values}


def test_version_1_is_still_read(tmp_path):
    hub = Parts(shutil.copytree(SAMPLES / "state-v1", tmp_path / "state"))
    assert not hub.store.damage
    assert (hub.get("hub.backhaul_bps"), hub.outcome({"id": "1-sample"})) == (2e5, "applied")
    assert [key["name"] for key in hub.ask({"type": "keys"})["keys"]] == ["lost-laptop"]
    status = hub.status()
    assert (status["epoch"], status["drone"]["battery_fraction"]) == (2, 0.5)
    assert status["satellite"]["rate_bps"] == pytest.approx(1.5e5)
    assert status["users"]["waiting_bits"] == [5e6, 4e6]
    assert status["users"]["spectral_efficiency"] == pytest.approx([1, 10])


def test_version_1_of_the_last_good_file_is_still_read(tmp_path, monkeypatch):
    folder = shutil.copytree(SAMPLES / "state-v1", tmp_path / "state")
    monkeypatch.setenv("STATE_DIRECTORY", str(folder))
    file, _, problem = open_settings(tmp_path / "missing.toml")
    assert (file.hub.backhaul_bps, [user.id for user in file.users]) == (1e5, ["a", "b.1"])
    assert "cannot read it" in str(problem)


def test_every_flipped_bit_and_every_cut_is_noticed():
    sealed = seal(msgpack.packb({"epoch": 3}))
    assert unseal(sealed) == {"epoch": 3}
    for at, byte in enumerate(sealed):
        flipped = [sealed[:at] + bytes([byte ^ 1 << bit]) + sealed[at + 1 :] for bit in range(8)]
        for damaged in (*flipped, sealed[:at]):
            with pytest.raises(ValueError, match="checksum"):
                unseal(damaged)


def test_data_is_synced_before_its_rename_and_the_folder_after(tmp_path, monkeypatch):
    folder, steps, replace = StateFolder(tmp_path), [], os.replace

    def note(step, path):
        steps.append(f"{step} {os.path.relpath(path, tmp_path)}")

    monkeypatch.setattr(os, "fsync", lambda fd: note("sync", f"{tmp_path}/{named(fd)}"))
    monkeypatch.setattr(os, "replace", lambda a, b: (note("make", b), replace(a, b)))

    def named(descriptor):
        inode = os.fstat(descriptor).st_ino
        return next((p.name for p in tmp_path.iterdir() if p.stat().st_ino == inode), ".")

    folder.write("s", b"\x80", twice=True)
    assert steps == ["sync s.new", "sync s.backup.new", "make s", "make s.backup", "sync ."]


@pytest.mark.parametrize("name", ["settings", "settings.backup"])
def test_one_damaged_copy_loses_no_change_and_is_kept(hub, name):
    hub.change("set", {"hub.backhaul_bps": 2e5})
    (hub.folder / name).write_bytes(b"\0" * 100)
    hub = hub.restarted()
    assert hub.get("hub.backhaul_bps") == 2e5
    assert hub.alerts() == ["state_damaged"]
    assert (hub.folder / "settings").read_bytes() == (hub.folder / "settings.backup").read_bytes()
    assert [path.read_bytes() for path in hub.folder.glob("*.damaged-*")] == [b"\0" * 100]


def test_with_every_file_damaged_the_hub_starts_from_its_file_and_says_so(hub):
    hub.change("set", {"hub.backhaul_bps": 2e5})
    for _ in range(6):
        for name in ("settings", "settings.backup", "checkpoint"):
            (hub.folder / name).write_text("rubbish")
        hub = hub.restarted()
    assert (hub.get("hub.backhaul_bps"), hub.alerts()) == (1e5, ["state_damaged"])
    assert len(list(hub.folder.glob("*.damaged-*"))) == 8


def test_settings_of_a_newer_format_are_refused_and_left_alone(hub):
    newer = seal(b"who knows", FORMAT + 1)
    (hub.folder / "settings").write_bytes(newer)
    with pytest.raises(Refusal, match="has format 2, and this release reads up to 1"):
        hub.restarted()
    assert (hub.folder / "settings").read_bytes() == newer


@pytest.mark.parametrize(
    "content", [b"", seal(b"\x80", FORMAT + 1), seal(msgpack.packb({"time_s": "noon"}))]
)
def test_an_unusable_checkpoint_gives_way_to_the_one_before(hub, content):
    hear(hub, Progress(["a"], received_bits=[1e6]))
    checkpoint(hub)
    checkpoint(hub)
    (hub.folder / "checkpoint").write_bytes(content)
    hub = hub.restarted()
    assert (hub.status()["users"]["waiting_bits"], hub.alerts()) == ([5e6, 4e6], ["state_damaged"])
    assert [path.read_bytes() for path in hub.folder.glob("checkpoint.damaged-*")] == [content]


def test_an_old_checkpoint_takes_the_newer_settings_and_the_units_totals(hub):
    hear(hub, Progress(["a"], received_bits=[1e6]))
    checkpoint(hub)
    hub.change("add", {"id": "c", "data_bits": 7, **WORK})
    hub.change("set", {"user.a.data_bits": 9e6})
    hub = hub.restarted()
    hear(hub, Progress(["a"], received_bits=[3e6]))
    assert hub.status()["users"]["waiting_bits"] == [6e6, 4e6, 7]


def test_the_epoch_rises_with_each_start_and_keeps_what_a_unit_taught(hub):
    hub = hub.restarted().restarted()
    assert hub.controller.schedule.version == (3, 1)
    hear(hub, Hello(["radio"], epoch=40, sequence=1))
    hub.settle()
    assert hub.restarted().controller.epoch == 42


def test_the_clock_and_the_deadline_carry_on(hub):
    hub.live.mission._zero_at -= 1000
    hub.change("set", {"control.deadline_s": 600})
    hub.live.mission._zero_at -= 200
    hub.change("set", {"user.a.priority": 1})
    checkpoint(hub)
    status = hub.restarted().status()
    assert (status["time_s"], status["deadline_left_s"]) == pytest.approx((1200, 400), abs=30)


def test_one_agent_to_a_folder(hub):
    with pytest.raises(Refusal, match="another agent already holds"):
        StateFolder(hub.folder)


def test_a_read_only_disk_does_not_stop_the_start(tmp_path, monkeypatch):
    with failing(monkeypatch, "mkdir", OSError(errno.EROFS, "Read-only file system")):
        hub = Parts(tmp_path / "state")
        assert (hub.status()["latency_s"], hub.alerts()) == (pytest.approx(100), ["disk"])
    assert hub.change("remove", ["a"])["revision"] == 2


@pytest.mark.parametrize("how", ["restart", "reload"])
def test_for_each_key_the_latest_edit_wins(hub, how):
    def taking(document):
        if how == "restart":
            return hub.restarted(document)
        hub.live.take_file(parse_scenario(document))
        hub.settle()
        return hub

    hub.change("set", {"hub.backhaul_bps": 2e5, "hub.compute_cps": 7, "user.a.snr_db": 3})
    hub.change("add", {"id": "c", **WORK})
    hub = taking(DOCUMENT)
    assert (hub.get("hub.backhaul_bps"), hub.live.journal.revision) == (2e5, 3)

    users = [DOCUMENT["user"][0] | {"spectral_efficiency": 9}, {"id": "d", **WORK}]
    edited = with_hub(backhaul_bps=3e5) | {"user": users}
    hub = taking(edited)
    assert (hub.get("hub.backhaul_bps"), hub.get("hub.compute_cps")) == (3e5, 7)
    assert (hub.get("user.a.spectral_efficiency"), hub.get("user.a.snr_db")) == (9, None)
    assert hub.status()["users"]["id"] == ["a", "c", "d"]

    hub.change("set", {"hub.backhaul_reserve_bps": 1e5})
    hub = taking(edited | {"hub": DOCUMENT["hub"] | {"backhaul_bps": 5e4}})
    assert (hub.get("hub.backhaul_bps"), hub.alerts()) == (3e5, ["file_refused"])


def test_a_roll_back_keeps_what_the_file_changed_meanwhile(hub, monkeypatch):
    hub.change("set", {"hub.backhaul_bps": 2e5}, confirm_within_s=600)
    hub.live.take_file(parse_scenario(with_hub(compute_cps=7)))
    hub.settle()
    monkeypatch.setattr("eih_agent.daemon.live_settings.machine_boot", lambda: "another")
    hub = hub.restarted(with_hub(compute_cps=7))
    assert (hub.get("hub.backhaul_bps"), hub.get("hub.compute_cps")) == (1e5, 7)
