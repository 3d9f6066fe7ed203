"""install.sh on a clean board: installs, upgrades, and upgrades that go wrong."""

import base64
import hashlib
import shutil
import ssl
import subprocess
import zipfile

import pytest

from tests.firmware_bridge.relay.ends import contents
from tests.support import wait_until
from tests.system.board import PROJECT, clean_board

pytestmark = [pytest.mark.slow, pytest.mark.root, pytest.mark.timeout(900)]

RELAY = """
[relay]
store = "/var/lib/eih-relay"
listen = "tcp://127.0.0.1:7460"
collector = "tcp://127.0.0.1:7461"
"""


@pytest.fixture(scope="module")
def board():
    with clean_board() as board:
        assert not board.succeeds("python3 -m pip -V || python3 -m ensurepip --version")
        assert "ground.key_secret" in board.install_offline()
        board.add_settings(RELAY)
        board.run("systemctl reload eih-agent; systemctl enable --now eih-relay")
        board.ctl("set user.gas.priority=2")
        yield board


def release(board):
    return board.run("readlink /opt/eih/current")


def flies_on(board, wanted):
    """Whether both units run that release, and the agent has kept the ground's change."""
    script = f"grep -q {wanted} /proc/$(systemctl show --value -p MainPID {{}})/cmdline"
    return (
        all(board.succeeds(script.format(unit)) for unit in ("eih-agent", "eih-relay"))
        and board.ctl("get user.gas.priority") == {"user.gas.priority": 2}
        and release(board) == wanted
    )


def next_version(board, command, code):
    """The script of a copy of the wheels, in which `eih COMMAND` runs `code` first."""
    folder = board.path("/root/next")
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(board.path("/root/wheels"), folder)
    (wheel,) = folder.glob("eih_agent-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    changed = f"eih_agent/cli/{command}.py"
    old = files[changed]
    files[changed] += f"\n{code}\n".encode()
    (record,) = (name for name in files if name.endswith("/RECORD"))
    files[record] = files[record].replace(record_entry(old), record_entry(files[changed]))
    with zipfile.ZipFile(wheel, "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return "/root/next/install.sh"


def record_entry(data):
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=") + b",%d" % len(data)


def test_a_second_run_upgrades_and_keeps_settings_keys_state_and_extras(board):
    board.run("systemctl stop eih-relay; touch /var/lib/eih-relay/kept; systemctl start eih-relay")
    old, settings = release(board), contents(board.path("/etc/eih"))
    script = next_version(board, "run", "import os; os.write(2, b'the next version\\n')")
    assert "Upgraded" in board.run(script)
    assert release(board) != old
    assert flies_on(board, release(board))
    assert "the next version" in board.log("eih-agent")
    assert contents(board.path("/etc/eih")) == settings
    assert board.path("/var/lib/eih-relay/kept").exists()
    assert board.succeeds("/opt/eih/current/bin/python -c 'import serial'")
    assert board.show("eih-agent", "FragmentPath").startswith("/usr/local/")
    assert board.show("eih-tc", "ActiveState") == "inactive"


@pytest.mark.parametrize(
    ("arguments", "status", "reason"),
    [
        ("--extras gps", 2, "mavlink,serial,ground"),
        ("--extras", 2, "needs a value"),
        ("--arch aarch64", 2, "--make-wheels"),
        ("--wheels /nowhere", 2, "one eih_agent wheel"),
        ("--extras mavlink", 1, "pymavlink"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_the_agent_alone(board, arguments, status, reason):
    agent = board.show("eih-agent", "MainPID")
    done = board.attempt(f"/root/wheels/install.sh {arguments}")
    assert (done.returncode, reason in done.stderr) == (status, True), done.stderr
    assert board.show("eih-agent", "MainPID") == agent


@pytest.mark.parametrize(("command", "unit"), [("run", "eih-agent"), ("relay", "eih-relay")])
def test_a_release_on_which_a_unit_fails_is_taken_back(board, command, unit):
    old = release(board)
    spoil = f"if {command!r} in __import__('sys').argv: raise OSError('spoilt')"
    done = board.attempt(next_version(board, command, spoil))
    assert done.returncode == 1
    assert "spoilt" in done.stderr
    assert f"{unit}.service does not run" in done.stderr
    assert flies_on(board, old)
    assert board.run("ls -d /opt/eih/releases/*") == old


@pytest.mark.parametrize("blow", ["TERM", "KILL", "power"])
def test_an_upgrade_that_is_cut_short_leaves_the_old_release_running(board, blow):
    old = release(board)
    # It never gets ready, so the script is sure to be in the trial when the blow falls.
    script = next_version(board, "run", "open('/run/eih/tried', 'w'); __import__('time').sleep(50)")
    board.run("rm -f /run/eih/tried")
    board.run(f"systemd-run --unit upgrade-{blow} {script}")
    wait_until(board.live_path("/run/eih/tried").exists, 200)
    if blow == "power":
        board.cut_power()
        board.power_on()
    else:
        board.run(f"systemctl kill --signal {blow} upgrade-{blow}")
    wait_until(lambda: flies_on(board, old), 60)


def test_an_upgrade_that_loses_its_terminal_cleans_up(board):
    old = release(board)
    board.run("/root/wheels/install.sh 2>&1 | head -n 1")
    assert board.run("ls -d /opt/eih/releases/*") == old
    assert flies_on(board, old)


def test_the_online_install_gets_what_the_board_lacks():
    with clean_board() as board:
        for name in "pyproject.toml", "README.md", "systemd", "eih_agent", "firmware_bridge":
            subprocess.run(["cp", "-r", PROJECT / name, board.path("/root")], check=True)
        # The board reaches the registries as this machine does.
        for name in "/etc/resolv.conf", "/etc/hosts":
            board.path(name).unlink(missing_ok=True)
            shutil.copy(name, board.path(name))
        shutil.copy(ssl.get_default_verify_paths().cafile, board.path("/root/trusted.pem"))
        script = "PIP_CERT=/root/trusted.pem /root/systemd/install.sh --extras mavlink"
        assert "Installing Debian's python3-venv" in board.run(script, online=True)
        assert board.ctl("status")["sequence"] > 0
        assert board.succeeds("/opt/eih/current/bin/python -c 'import pymavlink'")
