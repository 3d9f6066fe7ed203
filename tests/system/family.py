"""The processes that a command has started, as /proc shows them."""

from contextlib import suppress
from pathlib import Path

import pytest

from tests.support import wait_until

needs_proc = pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="needs Linux's /proc")


def children_of(process, count):
    """The command lines of its children by process id, once `count` run programs of their own."""

    def started():
        own = Path(f"/proc/{process.pid}/cmdline").read_text()
        found = {}
        for pid in (int(path.name) for path in Path("/proc").glob("[0-9]*")):
            with suppress(OSError):
                if _parent_if_alive(pid) == process.pid:
                    found[pid] = Path(f"/proc/{pid}/cmdline").read_text()
        return len(found) == count and not {own, ""} & set(found.values()) and found

    return wait_until(started, 60)


def alive(pids):
    return [pid for pid in pids if _parent_if_alive(pid) is not None]


def _parent_if_alive(pid):
    with suppress(OSError):
        state, parent = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[:2]
        return None if state == "Z" else int(parent)
    return None
