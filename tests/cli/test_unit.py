import json
import subprocess
from pathlib import Path

import pytest

from eih_agent.cli.main import main
from eih_agent.settings.load import load_scenario, parse_scenario, to_document
from tests.firmware_bridge.drivers.rig import HUB, rig

EXAMPLE = Path(__file__).parents[2] / "config/drivers.toml"
TC = '[tc]\nbackhaul_interface = "no-such-link"\n'
USER = "$(reboot) ../x"


def dry_run(folder, kind, settings, *flags, **fields):
    with rig(folder, kind, settings, "--dry-run", *flags) as driver:
        driver.start(stdout=subprocess.PIPE)
        assert not driver.apply([USER], **fields)
        assert driver.stop() == 0
        return driver.process.stdout.read()


def test_a_dry_run_of_tc_shows_commands_and_puts_the_ground_link_first(tmp_path):
    settings = f'{TC}user = [{{ id = "{USER}", address = "10.0.0.7" }}]\n'
    settings += '[ground]\nendpoint = "tcp://127.0.0.1:7450"\nsecret_key = "k"\n'
    shown = dry_run(tmp_path, "tc", settings, backhaul_bps=[250e3])
    assert "classid e14:10 htb rate 250000bit ceil 250000bit" in shown
    assert "match ip src 10.0.0.7/32 flowid e14:10" in shown
    assert "match ip sport 7450 0xffff flowid e14:3" in shown
    assert "reboot" not in shown


def test_a_dry_run_of_cgroup_as_json(tmp_path):
    settings = '[cgroup]\ncore_cps = "2 GHz"\npath = "no/such"\n'
    flags = ["--json", "--name", "cpu"]
    summary = json.loads(dry_run(tmp_path, "cgroup", settings, *flags, compute_cps=[5e8]))
    actions = summary.pop("actions")
    assert summary == {"unit": "cpu", "epoch": 1, "sequence": 1}
    assert "echo 50000 100000 > /sys/fs/cgroup/no/such/cpu.max" in actions
    assert "echo 25000 100000 > /sys/fs/cgroup/no/such/user-12a2465d3de34a05/cpu.max" in actions


def test_a_dry_run_of_serial_shows_each_share_and_the_frame(tmp_path):
    shown = dry_run(tmp_path, "serial", '[serial]\ndevice = "tty"\n', bandwidth_hz=[999.9])
    assert f"({USER}): 999 Hz\n{tmp_path}/tty: 00 04 01 01 01 " in shown


def test_the_example_survives_being_written_back():
    scenario = load_scenario(EXAMPLE)
    assert parse_scenario(to_document(scenario)) == scenario


@pytest.mark.parametrize(
    ("words", "settings", "complaint"),
    [
        ("cgroup", "", "needs a [cgroup] table"),
        ("tc", "[tc]", "backhaul_interface, access_interface or both"),
        ("tc", '[tc]\naccess_interface = "a\\nqdisc del"', "name of a network interface"),
        ("tc", TC + 'user = [{ id = "a" }]', "address or port must be given"),
        ("tc", TC + 'user = [{ id = "a", port = 22 }]', "port 22 is given twice"),
        ("tc", TC + 'user = [{ id = "a", address = "10.0.0.7/24" }]', "must be an address"),
        ("tc", TC + 'user = [{ id = "a", address = "fe80::1%x y" }]', "must be an address"),
        ("tc", TC + "control_ports = 22", "must be a list"),
        ("cgroup", '[cgroup]\ncore_cps = 1e9\npath = "../x"', "path from the top"),
        ("cgroup", "[cgroup]\ncore_cps = 0", "must be at least 1"),
        (
            "serial",
            '[serial]\ndevice = "t"\nuser = [{ id = "a", node = 1 }, { id = "b", node = 1 }]',
            "node 1 is given twice",
        ),
        ("tc --endpoint tcp://*:7449", TC, "give --server-key and --secret-key"),
        ("tc --server-key k", TC, "must be given together"),
        ("tc --server-key missing --secret-key missing", TC, "cannot read missing"),
    ],
    ids=range(14),
)
def test_bad_input_is_named(tmp_path, capsys, monkeypatch, words, settings, complaint):
    monkeypatch.setattr("eih_agent.cli.unit.configure_logging", lambda: None)
    monkeypatch.setenv("EIH_ENDPOINT", f"ipc://{tmp_path}/s")
    (tmp_path / "hub.toml").write_text(HUB + settings)
    assert main(["unit", *words.split(), "--dry-run", "-c", str(tmp_path / "hub.toml")]) == 2
    assert complaint in capsys.readouterr().err
