"""The shipped units fly a mission and survive faults, under a real systemd in a container."""

import fcntl
import os
import shutil
import statistics
import zlib
from pathlib import Path
from unittest import mock

import pytest

from tests.firmware_bridge.drivers.firmware import Cable, firmware
from tests.firmware_bridge.relay.ends import contents, noise, text, write
from tests.support import wait_until
from tests.system.board import clean_board

pytestmark = [pytest.mark.slow, pytest.mark.root, pytest.mark.timeout(900)]

UNITS = "eih-relay eih-tc eih-serial eih-source@log eih-source@pipe"
NAMES = {"relay", "tc", "serial", "source-log", "source-pipe"}
SETTINGS = """
[relay]
store = "/var/lib/eih-relay"
listen = "tcp://127.0.0.1:7460"
collector = "tcp://127.0.0.1:7461"
secret_key = "keys/relay.key_secret"
collector_key = "/etc/eih/keys/collector.key"
user = [{ id = "lidar", command = ["cp", "{input}", "{output}"] }]

[tc]
backhaul_interface = "sat"
user = [{ id = "cam-1", port = 7001 }]

[serial]
device = "/opt/radio"
"""
SOURCES = {
    "log.env": b"ARGS=csv /srv/snr.csv --follow\n",
    "pipe.env": b"ARGS=csv -\nFEED='echo user,snr_db; while sleep 0.2; do echo gas,20; done'\n",
}
_TIOCSPTLCK, _TIOCGPTPEER, _DIALOUT = 0x40045431, 0x5441, 20


def plug_in(cable, board):
    """The cable's far end must be one of the container's own terminals."""
    ours = os.open(board.live_path("/dev/pts/ptmx"), os.O_RDWR | os.O_NOCTTY)
    fcntl.ioctl(ours, _TIOCSPTLCK, bytes(4))
    theirs = fcntl.ioctl(ours, _TIOCGPTPEER, os.O_RDWR | os.O_NOCTTY)
    os.fchown(theirs, 0, _DIALOUT)
    os.fchmod(theirs, 0o660)
    name = f"/dev/pts/{os.minor(os.fstat(theirs).st_rdev)}"
    with mock.patch.multiple(os, openpty=lambda: (ours, theirs), ttyname=lambda _: name):
        cable.plug()


@pytest.fixture(scope="module")
def radio():
    with firmware() as made:
        yield made


@pytest.fixture(scope="module")
def board(radio):
    with clean_board() as board:
        board.install_offline()
        shutil.copy(Path(__file__).with_name("probe.py"), board.path("/root"))
        board.add_settings(SETTINGS)
        write(board.path("/etc/eih/sources"), SOURCES)
        write(board.path("/srv"), {"snr.csv": b"user,snr_db\ncam-1,10\n"})
        cable = Cable(radio, board.path("/opt/radio"))
        plug_in(cable, board)
        try:
            board.run(f"""
                eih collect --make-key /root/keys && cp /root/keys/collector.key /etc/eih/keys
                ip link add sat up type veth peer name modem
                systemctl reload eih-agent
                systemctl enable --now {UNITS}""")
            await_units(board)
            yield board
        finally:
            cable.unplug()


def await_units(board):
    """Until each unit is well, and those with a role are on this agent's schedules."""

    def well():
        status = board.ctl("status")
        return {
            unit["name"]
            for unit in status["units"]
            if unit["health"] == "ok"
            and (not unit["roles"] or unit["applied_epoch"] == status["epoch"])
        } >= NAMES

    wait_until(well, 60)


def users(board):
    return {user["id"]: user for user in board.ctl("status")["users"]}


def seconds_to_recover(board, signal):
    agent = board.show("eih-agent", "MainPID")
    return float(board.run(f"/opt/eih/current/bin/python /root/probe.py {signal} {agent}"))


def test_files_cross_the_hub_although_the_agent_is_killed_on_the_way(board):
    files = {
        "cam-1/a.txt": text(900_000),
        "cam-1/day 2/b.bin": noise(300_000),
        "lidar/scan.bin": noise(100_000, 1),
        "gas/empty": b"",
    }
    write(board.path("/root/in"), files)
    board.ctl("set hub.max_backhaul_bps=500kbps")
    board.run("""
        systemd-run eih collect /root/out \
            --hub-key /etc/eih/keys/relay.key --secret-key /root/keys/collector.key_secret
        for user in cam-1 lidar gas; do eih send /root/in/$user --user $user; done""")
    assert contents(board.path("/root/out")) != files
    seconds_to_recover(board, "SIGKILL")
    wait_until(lambda: contents(board.path("/root/out")) == files, 120)
    wait_until(lambda: users(board)["cam-1"]["received_bits"] == 8 * 1_200_000)
    assert "processor_failed" not in board.log("eih-relay")


def test_sources_feed_the_agent_from_a_growing_file_and_from_a_command(board):
    before = users(board)
    board.run("echo cam-2,15 >> /srv/snr.csv")
    wait_until(lambda: users(board)["cam-2"]["samples"] == before["cam-2"]["samples"] + 1)
    wait_until(lambda: users(board)["gas"]["samples"] > before["gas"]["samples"])


def test_the_drivers_reach_the_kernel_and_the_radio_and_clean_up(board, radio):
    assert "htb e14:" in board.run("tc qdisc show dev sat")
    wait_until(lambda: zlib.crc32(b"cam-2") in radio.bandwidths())
    board.run("systemctl stop eih-tc eih-serial")
    assert board.show("eih-tc eih-serial", "Result").split() == ["success"] * 2
    assert "htb" not in board.run("tc qdisc show dev sat")
    wait_until(lambda: not radio.shares)
    board.run("systemctl start eih-tc eih-serial")
    await_units(board)


def test_each_unit_has_its_own_user_and_only_its_own_secrets(board):
    secrets = {
        "eih-agent": ["/etc/eih/keys/hub.key_secret", "/var/lib/eih/settings"],
        "eih-relay": ["/etc/eih/keys/relay.key_secret", "/var/lib/eih-relay"],
        "root": ["/etc/eih/keys/ground.key_secret"],
    }
    paths = " ".join(path for owned in secrets.values() for path in owned)
    for unit in ["eih-agent", *UNITS.split()]:
        process, user = f"/proc/{board.show(unit, 'MainPID')}", unit.partition("@")[0]
        assert board.run(f"stat -c %U {process}/") == user
        capabilities = int(board.run(f"grep CapEff {process}/status").split()[1], 16)
        assert capabilities == 3 * (unit == "eih-tc") << 12  # CAP_NET_ADMIN and CAP_NET_RAW
        readable = board.attempt(
            f"setpriv --reuid {user} --regid eih --init-groups "
            f"find {paths} /etc/eih/hub.toml -maxdepth 0 -readable"
        )
        assert readable.stdout.split() == [*secrets.get(user, []), "/etc/eih/hub.toml"]


def test_kill_after_kill_stops_no_unit_and_loses_no_change(board):
    board.ctl("set user.cam-2.priority=3")
    processes, folder = board.show(UNITS, "MainPID"), board.live_path("/run/eih").stat().st_ino
    times_s = [seconds_to_recover(board, "SIGKILL") for _ in range(10)]  # systemd's limit is 5
    median_s = statistics.median(times_s)
    print(f"\nkill -9 to a new schedule: median {median_s:.2f} s, longest {max(times_s):.2f} s")
    assert median_s < 2
    await_units(board)
    assert board.show(UNITS, "MainPID") == processes
    assert board.live_path("/run/eih").stat().st_ino == folder
    assert users(board)["cam-2"]["priority"] == 3


def test_the_watchdog_ends_a_hang_and_the_log_says_where_it_was(board):
    print(f"\nSIGSTOP to a new schedule: {seconds_to_recover(board, 'SIGSTOP'):.1f} s")
    log = board.log("eih-agent")
    assert log.count("Watchdog timeout") == 1
    assert " in _loop" in log
    await_units(board)
    assert board.show("eih-agent", "StatusText").startswith("users: 4;")


def test_a_reload_with_a_bad_file_fails_and_the_agent_flies_on(board):
    agent = board.show("eih-agent", "MainPID")
    board.run("sed -i 's/^compute_cps = 5e9/compute_cpz = 6e9/' /etc/eih/hub.toml")
    assert not board.succeeds("systemctl reload eih-agent")
    wait_until(lambda: "compute_cpz" in board.attempt("systemctl status -l eih-agent").stdout)
    wait_until(lambda: "file_refused" in [a["kind"] for a in board.ctl("status")["alerts"]])
    sequence = board.ctl("status")["sequence"]
    wait_until(lambda: board.ctl("status")["sequence"] > sequence)
    assert board.show("eih-agent", "MainPID") == agent
    seconds_to_recover(board, "SIGKILL")  # on the copy of the last good file

    board.run("sed -i s/compute_cpz/compute_cps/ /etc/eih/hub.toml; systemctl reload eih-agent")
    wait_until(lambda: board.ctl("get hub.compute_cps") == {"hub.compute_cps": 6e9})


def test_an_agent_that_cannot_start_keeps_trying(board):
    board.run("mv /etc/eih/keys/hub.key_secret /root")
    try:
        assert not board.succeeds("systemctl restart eih-agent")
        wait_until(lambda: board.log("eih-agent").count("cannot read /etc/eih/keys/hub.") >= 2, 60)
    finally:
        board.run("mv /root/hub.key_secret /etc/eih/keys")
    wait_until(lambda: board.show("eih-agent", "ActiveState") == "active", 60)
    await_units(board)


@pytest.mark.parametrize(
    "fault",
    ["mount --bind -o ro $state $state", "mount -t tmpfs -o nr_inodes=1 full $state"],
    ids=["read-only", "full"],
)
def test_the_agent_starts_on_a_disk_that_takes_no_writes(board, fault):
    board.run(f"state=/var/lib/eih; systemctl stop eih-agent; {fault}; systemctl start eih-agent")
    try:
        await_units(board)
        wait_until(lambda: "disk" in [alert["kind"] for alert in board.ctl("status")["alerts"]])
    finally:
        board.run("systemctl stop eih-agent; umount /var/lib/eih; systemctl start eih-agent")
