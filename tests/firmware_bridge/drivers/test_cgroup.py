"""The cgroup driver on the real kernel, of whichever version. test_guest.py runs these on 2."""

import hashlib
import itertools
import os
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from firmware_bridge.protocol import Progress
from tests.firmware_bridge.drivers.rig import rig, settles, user_tables, windows

pytestmark = pytest.mark.root

USERS = ["cam", "../gas"]
ROOT = Path("/sys/fs/cgroup")
V2 = (ROOT / "cgroup.controllers").exists()
MOUNTS = list(dict.fromkeys([ROOT] if V2 else [(ROOT / m).resolve() for m in ("cpu", "cpuacct")]))
_numbers = itertools.count()


class Machine:
    """A cgroup of the test's own that outweighs the machine's load, and busy processes in it."""

    def __init__(self, stack):
        self.name = f"eih-test-{os.getpid()}-{next(_numbers)}"
        self.folder = MOUNTS[0] / self.name / "eih"
        self._stack = stack
        for mount in MOUNTS:
            try:
                (mount / self.name).mkdir()
            except OSError as error:
                pytest.skip(f"cannot make a cgroup: {error}")
            stack.callback(self._remove, mount / self.name)
        top = self.folder.parent
        if not V2:
            (top / "cpu.shares").write_text("262144")
        elif (top / "cpu.weight").exists():
            (top / "cpu.weight").write_text("10000")
            (top / "cgroup.subtree_control").write_text("+cpu")
        else:
            pytest.skip("the cpu controller is off")

    def group(self, user):
        return self.folder / f"user-{hashlib.sha256(user.encode()).hexdigest()[:16]}"

    def quota(self, group):
        text = (group / ("cpu.max" if V2 else "cpu.cfs_quota_us")).read_text().split()[0]
        return None if text in ("max", "-1") else int(text)

    def busy(self, user):
        """It spins only once it is in the group, which would miss any time before that."""
        spin = ["sh", "-c", "read go; while :; do :; done"]
        process = self._stack.enter_context(subprocess.Popen(spin, stdin=subprocess.PIPE))
        self._stack.callback(process.kill)
        (self.group(user) / "cgroup.procs").write_text(str(process.pid))
        process.stdin.close()
        return process

    def leftovers(self):
        return [path for m in MOUNTS for path in (m / self.name).iterdir() if path.is_dir()]

    @staticmethod
    def _remove(top):
        for folder, _, _ in os.walk(top, topdown=False):
            Path(folder).rmdir()


@pytest.fixture
def machine():
    with ExitStack() as stack:
        yield Machine(stack)


@pytest.fixture
def driver(machine, tmp_path):
    settings = f'[cgroup]\ncore_cps = "1 GHz"\npath = "{machine.name}/eih"\n'
    with rig(tmp_path, "cgroup", settings + user_tables(*USERS)) as made:
        yield made


def cpu_s(*processes):
    """By the scheduler's own count for each process, and not the cgroup's."""
    return [int(Path(f"/proc/{p.pid}/schedstat").read_text().split()[0]) / 1e9 for p in processes]


def steady(processes, cores, window_s, **options):
    settles(lambda: cpu_s(*processes), cores, rel=0.05, window_s=window_s, slack=0.015, **options)


@windows(2)
def test_busy_processes_get_their_shares_across_a_live_change(machine, driver, window_s):
    driver.start()
    assert not driver.apply(USERS, hub_compute_cps=4e8, compute_cps=[3e8, 1e8])
    processes = [machine.busy(user) for user in USERS]
    steady(processes, [0.3, 0.1], window_s)

    # Ten schedules a second, each a little different: every write refills a quota.
    wobble = itertools.cycle([0, 1e6])

    def reissue():
        floors = [1.2e8 + next(wobble), 2e8]
        assert not driver.apply(USERS, hub_compute_cps=6e8, compute_cps=floors)

    steady(processes, [0.12, 0.2], window_s, meanwhile=reissue)
    for process in processes:
        process.send_signal(signal.SIGSTOP)
    cycles = [seconds * 1e9 for seconds in cpu_s(*processes)]
    report = driver.report(Progress, lambda r: r.cycles == pytest.approx(cycles, rel=0.05, abs=1e8))
    assert report.users == USERS


@pytest.mark.slow
def test_idle_time_is_lent_in_order_within_caps_and_the_total(machine, driver):
    users = [*USERS, "idle"]
    shares = {"hub_compute_cps": 5e8, "compute_cps": [1e8, 0, 3e8]}
    driver.start()
    assert not driver.apply(
        users, **shares, lend_compute=[2, 1, 0], max_compute_cps=[1e9, 3e8, 1e9]
    )
    processes = [machine.busy(user) for user in USERS]
    steady(processes, [0.2, 0.3], 10)
    processes.append(machine.busy("idle"))
    steady(processes, [0.1, 0, 0.4], 10)


def test_users_come_and_go_and_it_recovers_from_kill_9_and_leaves_nothing(machine, driver):
    driver.start()
    assert not driver.apply(["guest", "cam"], compute_cps=[5e8, 2e8])
    assert machine.quota(machine.group("guest")) == 50_000
    second = driver.run()
    assert (second.returncode, "another driver holds" in second.stderr) == (1, True)
    driver.stop(signal.SIGKILL)
    driver.start()
    assert not driver.apply(["cam"], hub_compute_cps=1e8, compute_cps=[1e8])
    assert not machine.group("guest").exists()
    groups = [machine.folder, *map(machine.group, USERS)]
    assert list(map(machine.quota, groups)) == [10_000, 10_000, 1000]

    assert "needs 1e+06 cores" in driver.apply(["cam"], hub_compute_cps=1e15, compute_cps=[1e15])
    machine.group("cam").rmdir()
    assert not driver.apply(["cam"], compute_cps=[7e8])
    assert list(map(machine.quota, groups)) == [100_000, 70_000, 1000]
    assert driver.stop() == 0
    assert machine.leftovers() == []


def test_a_process_keeps_its_group_but_no_limit_when_the_driver_stops(machine, driver):
    driver.start()
    assert not driver.apply(USERS, compute_cps=[1e8, 1e8])
    process = machine.busy("cam")
    assert driver.stop() == 0
    assert (machine.group("cam") / "cgroup.procs").read_text() == f"{process.pid}\n"
    assert (machine.quota(machine.folder), machine.quota(machine.group("cam"))) == (None, None)
    assert not machine.group("../gas").exists()


def test_somebody_elses_cgroup_is_refused_and_kept(machine, driver):
    machine.folder.mkdir()
    refused = driver.run()
    assert (refused.returncode, "somebody else's cgroup" in refused.stderr) == (1, True)
    assert machine.leftovers() == [machine.folder]
    assert not any(entry.is_dir() for entry in machine.folder.iterdir())
