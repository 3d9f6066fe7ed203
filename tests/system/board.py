"""A clean Debian board: a container with a real systemd, and no network but its own.

It has neither pip nor python3-venv. Delete CACHE to have the image made again.
"""

import fcntl
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.namespaces import need
from tests.support import wait_until

PROJECT = Path(__file__).resolve().parents[2]
CACHE = Path("/var/tmp/eih-board-1")
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin"
# nspawn gets a /run and a cgroup tree of its own, so that it leaves nothing on this machine.
_BOOT = """
mount -t tmpfs tmpfs /run
mount -t cgroup2 cgroup2 /sys/fs/cgroup
export LD_LIBRARY_PATH=$(echo "$1"/usr/lib/*/systemd) SYSTEMD_NSPAWN_UNIFIED_HIERARCHY=1
exec "$1/usr/bin/systemd-nspawn" --boot --directory "$2" --private-network --register=no \
    --keep-unit --link-journal=no --console=read-only
"""


def _debian_source():
    """The mirror and the release that this machine's apt uses."""
    release = dict(line.split("=", 1) for line in Path("/etc/os-release").read_text().splitlines())
    suite = release.get("VERSION_CODENAME")
    query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian"]
    if not (mirrors := subprocess.check_output([*query, f"Codename: {suite}"], text=True).split()):
        pytest.skip("needs Debian, after apt-get update")
    return suite, mirrors[0]


def _fill_cache():
    CACHE.mkdir(mode=0o700, exist_ok=True)
    assert CACHE.lstat().st_uid == 0, f"{CACHE} is not root's, so it cannot be trusted"
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if (CACHE / "done").exists():
            return
        need("debootstrap")
        suite, mirror = _debian_source()
        shutil.rmtree(CACHE / "root", ignore_errors=True)
        options = ["--variant=minbase", "--include=systemd,dbus,python3,iproute2"]
        debootstrap = ["debootstrap", *options, suite, CACHE / "root", mirror]
        subprocess.run(["unshare", "--mount", *debootstrap], check=True, stdout=subprocess.DEVNULL)
        # Unpacked, since installing them would upgrade this machine's own systemd.
        packages = ["systemd-container", "libsystemd-shared"]
        subprocess.run(["apt-get", "-qq", "download", *packages], cwd=CACHE, check=True)
        for package in CACHE.glob("*.deb"):
            subprocess.run(["dpkg", "-x", package, CACHE / "tools"], check=True)
            package.unlink()
        (CACHE / "done").touch()


def _cgroup_tree():
    for line in Path("/proc/self/mounts").read_text().splitlines():
        if line.split()[2] == "cgroup2":
            return Path(line.split()[1])
    pytest.skip("needs a cgroup v2 tree")


def _remove_cgroup(folder):
    (folder / "cgroup.kill").write_text("1")
    wait_until(lambda: "populated 0" in (folder / "cgroup.events").read_text())
    for group, _, _ in os.walk(folder, topdown=False):
        Path(group).rmdir()


class Board:
    def __init__(self, folder):
        self.root = folder / "root"
        self._console = folder / "console"
        self._cgroup = _cgroup_tree() / f"eih-board-{os.getpid()}-{folder.name}"
        self._power = ExitStack()

    def power_on(self):
        self._cgroup.mkdir()
        join = ["sh", "-c", 'echo $$ > "$0/cgroup.procs" && exec "$@"', self._cgroup]
        apart = ["unshare", "-m", "-C", "-n", "-p", "-f", "--mount-proc", "--kill-child"]
        boot = ["sh", "-ec", _BOOT, "boot", CACHE / "tools", self.root]
        with self._console.open("w") as console:
            process = subprocess.Popen(
                [*join, *apart, *boot], stdin=subprocess.DEVNULL, stdout=console, stderr=console
            )
        self._power.callback(process.wait)
        self._power.callback(_remove_cgroup, self._cgroup)

        def init():
            assert process.poll() is None, self._console.read_text()
            found = self._cgroup.rglob("init.scope/cgroup.procs")
            return [pid for file in found for pid in file.read_text().split()]

        self._init = min(wait_until(init), key=int)
        booted = "systemctl is-system-running | grep -qE 'running|degraded'"
        wait_until(lambda: self.succeeds(booted), 90)

    def cut_power(self):
        """Every process dies at once and /run is lost, though the page cache is not."""
        self._power.close()

    def command(self, script, online=False):
        """With `online`, this one command has the machine's network. The services never do."""
        spaces = ["-m", "-u", "-i", "-p", "-C", "-r", "-w", *([] if online else ["-n"])]
        shell = ["/usr/bin/env", "-i", f"PATH={_PATH}", "LANG=C.UTF-8", "bash", "-ec", script]
        return ["nsenter", "--target", self._init, *spaces, *shell]

    def attempt(self, script, online=False):
        command = self.command(script, online)
        return subprocess.run(command, input="", capture_output=True, text=True, timeout=400)

    def succeeds(self, script):
        return self.attempt(script).returncode == 0

    def run(self, script, online=False):
        done = self.attempt(script, online)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}\n{self.log('eih-*')}"
        return done.stdout.strip()

    def show(self, unit, name):
        return self.run(f"systemctl show --value -p {name} {unit}")

    def log(self, unit):
        return self.attempt(f"journalctl --boot --output cat --lines 200 --unit '{unit}'").stdout

    def path(self, name):
        return self.root / name.lstrip("/")

    def live_path(self, name):
        """Also reaches what is mounted in the container."""
        return Path(f"/proc/{self._init}/root{name}")

    def ctl(self, words):
        return json.loads(self.run(f"eih ctl -c /etc/eih/ground.toml --json {words}"))

    def add_settings(self, text):
        with self.path("/etc/eih/hub.toml").open("a") as file:
            file.write(text)

    def install_offline(self, flags="--extras serial"):
        shutil.copytree(_wheels().name, self.path("/root/wheels"))
        return self.run(f"/root/wheels/install.sh {flags}")


@functools.cache
def _wheels():
    folder = tempfile.TemporaryDirectory()  # the cache keeps it until the tests end
    make = [PROJECT / "systemd/install.sh", "--make-wheels", folder.name]
    make += ["--extras", "serial,web,photos"]
    python = subprocess.check_output(
        ["chroot", CACHE / "root", "/usr/bin/python3", "-V"], text=True
    )
    version = python.split()[1].rpartition(".")[0]
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    subprocess.run([*make, "--python", version], env=os.environ | {"PATH": path}, check=True)
    return folder


@contextmanager
def clean_board():
    need("apt-get", "unshare", "nsenter")
    _fill_cache()
    with tempfile.TemporaryDirectory(prefix="run-", dir=CACHE) as folder:
        board = Board(Path(folder))
        subprocess.run(["cp", "-a", CACHE / "root", board.root], check=True)
        try:
            board.power_on()
            yield board
        finally:
            board.cut_power()
