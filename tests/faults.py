"""Ways to make things go wrong under a real daemon. Every disk here is the test's own."""

import os
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from firmware_bridge.unit import Unit
from tests.namespaces import need
from tests.support import wait_until


class Radio:
    """A real Unit on a thread of its own, which sends `report()` each time round its loop."""

    def __init__(self, hub, endpoint=None, report=lambda: None):
        self.unit = Unit("radio", ["radio"], self._apply, endpoint=endpoint or hub.units_endpoint)
        self.report, self.schedules, self.fallbacks = report, [], 0
        self._stopping = False
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._stopping = True
        self._thread.join()

    def fresh_schedule(self, timeout=20):
        """One that was planned after this call."""
        count = len(self.schedules)
        wait_until(lambda: len(self.schedules) > count + 1, timeout)
        return self.schedules[-1]

    def _apply(self, schedule):
        if self.schedules and schedule.version == self.schedules[-1].version:
            self.fallbacks += 1
        else:
            self.schedules.append(schedule)

    def _serve(self):
        with self.unit:
            while not self._stopping:
                self.unit.poll(0.02)
                if report := self.report():
                    self.unit.report(report)


def with_prelude(folder, code):
    """An environment in which Python runs `code` before anything else."""
    (folder / "sitecustomize.py").write_text(code)
    return os.environ | {"PYTHONPATH": str(folder)}


def run(*words):
    subprocess.run(words, check=True, capture_output=True, timeout=60)


@contextmanager
def mounted(folder, *how):
    need("mount")
    folder.mkdir(exist_ok=True)
    done = subprocess.run(["mount", *how, folder], capture_output=True, text=True)
    if done.returncode:
        pytest.skip(f"cannot mount a disk: {done.stderr.strip()}")
    try:
        yield folder
    finally:
        run("umount", "--lazy", folder)


def tmpfs(folder, size):
    return mounted(folder, "-t", "tmpfs", "-o", f"size={size}", "tmpfs")


def ext4(folder, image, *options):
    """Mounts the file `image`, which is first made if it is missing."""
    if not image.exists():
        need("mkfs.ext4")
        run("mkfs.ext4", "-b", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=0", image, "96M")
    return mounted(folder, "-t", "ext4", "-o", ",".join(["loop", *options]), image)


@contextmanager
def frozen(disk):
    """Every write to this mount sleeps in the kernel, as on a card that has stopped answering."""
    need("fsfreeze")
    assert disk.is_mount()
    run("fsfreeze", "--freeze", disk)
    try:
        yield
    finally:
        run("fsfreeze", "--unfreeze", disk)


def has_left(process):
    """Whether it has exited. Unlike `poll`, this holds while the kernel keeps a stuck thread."""
    return Path(f"/proc/{process.pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
