"""Our folder of the cgroup file system, on version 2 or 1, or only shown."""

import errno
import fcntl
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from firmware_bridge.drivers.driver import DriverError, Show

PERIOD_US = 100_000
TOP = ""  # the name of the folder itself, beside those of the groups in it

_LEAST_QUOTA_US = 1000  # the kernel's bound
_MARK = "made-by-eih"  # an empty group, since this file system holds no files of ours
_GROUP = re.compile(r"user-[0-9a-f]{16}")
_MOUNTS = Path("/proc/self/mounts")


class Usage(NamedTuple):
    cpu_s: float
    throttles: int


def quota_us(cores: float) -> int:
    return max(_LEAST_QUOTA_US, int(cores * PERIOD_US + 1e-6))


class Hierarchy:
    def __init__(self, path: str, show: Show | None) -> None:
        self._path = path
        self._show = show
        self._version = 2
        self.folder = Path("/sys/fs/cgroup", path)
        self._meter = self.folder  # where version 1 counts time, which can be another mount
        self._lock: int | None = None

    def claim(self) -> list[str]:
        """Make the folder, or adopt one that a driver left. Returns the groups that are in it."""
        if not self._show:
            self._locate()
        for folder in self._folders():
            if not self._show and folder.exists() and not (folder / _MARK).is_dir():
                raise DriverError(f"{folder} is somebody else's cgroup; set another cgroup.path")
        self._make(self.folder, self.folder / _MARK)
        if not self._show:
            self._hold()
        if self._version == 2:
            if not self._show and "cpu" not in self._read(self.folder / "cgroup.controllers"):
                raise DriverError(
                    f"the cpu controller is off in {self.folder.parent}; to turn it on, run: "
                    f"echo +cpu > {self.folder.parent}/cgroup.subtree_control"
                )
            self._write(self.folder / "cgroup.subtree_control", "+cpu")
        elif self._meter != self.folder:
            self._make(self._meter, self._meter / _MARK)
        return self._groups()

    def release(self) -> list[str]:
        """Lift every limit, and remove all but the groups that still hold processes."""
        if self._lock is None:
            return []
        try:
            for group in (TOP, *self._groups()):
                with suppress(FileNotFoundError):
                    self.limit(group, None)
                    self.weigh(group, None)
            occupied = [group for group in self._groups() if not self.remove(group)]
            for folder in self._folders():
                with suppress(FileNotFoundError):
                    if [entry.name for entry in folder.iterdir() if entry.is_dir()] == [_MARK]:
                        (folder / _MARK).rmdir()
                        folder.rmdir()
            return occupied
        finally:
            os.close(self._lock)
            self._lock = None

    def create(self, group: str) -> None:
        self._make(*(folder / group for folder in self._folders()))

    def remove(self, group: str) -> bool:
        """False if it is still in use."""
        if self._show:
            self._show(f"rmdir {self.folder / group}")
            return True
        try:
            for folder in self._folders():
                with suppress(FileNotFoundError):
                    if folder != self.folder:
                        self._move(self._read(folder / group / "cgroup.procs"), folder.parent)
                    (folder / group).rmdir()
        except OSError as error:
            if error.errno not in (errno.EBUSY, errno.ENOTEMPTY):
                raise
            return False
        return True

    def limit(self, group: str, quota: int | None) -> None:
        if self._version == 2:
            self._write(self.folder / group / "cpu.max", f"{quota or 'max'} {PERIOD_US}")
        else:  # a new group's period is PERIOD_US already
            self._write(self.folder / group / "cpu.cfs_quota_us", str(quota or -1))

    def weigh(self, group: str, percent: int | None) -> None:
        """Who yields when the cores themselves run short. None is the kernel's default."""
        name, usual = ("cpu.weight", 100) if self._version == 2 else ("cpu.shares", 1024)
        self._write(self.folder / group / name, str(usual * (percent or 1)))

    def usage(self, group: str) -> Usage:
        if self._show:
            return Usage(0.0, 0)
        words = self._read(self.folder / group / "cpu.stat")
        stat = dict(zip(words[::2], map(int, words[1::2]), strict=True))
        if self._version == 2:
            return Usage(stat["usage_usec"] / 1e6, stat["nr_throttled"])
        if self._meter != self.folder:  # so that joining is one write, as on version 2
            joined, counted = (set(self._read(f / group / "cgroup.procs")) for f in self._folders())
            self._move(sorted(joined - counted), self._meter / group)
            self._move(sorted(counted - joined), self._meter.parent)
        (nanoseconds,) = self._read(self._meter / group / "cpuacct.usage")
        return Usage(int(nanoseconds) / 1e9, stat["nr_throttled"])

    def _locate(self) -> None:
        mounts: dict[str, Path] = {}
        for line in _MOUNTS.read_text(errors="replace").splitlines():
            _, point, kind, options, *_ = line.split(" ")
            for name in options.split(",") if kind == "cgroup" else [kind]:
                mounts.setdefault(name, Path(point, self._path))
        if "cpu" in mounts and "cpuacct" in mounts:
            self._version, self.folder, self._meter = 1, mounts["cpu"], mounts["cpuacct"]
        elif "cgroup2" in mounts:
            self.folder = self._meter = mounts["cgroup2"]
        else:
            raise DriverError("neither cgroup2 nor cgroup v1's cpu and cpuacct are mounted")

    def _hold(self) -> None:
        if self._lock is not None and os.path.samestat(os.fstat(self._lock), self.folder.stat()):
            return
        lock = os.open(self.folder, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
            raise DriverError(f"another driver holds {self.folder}; stop it first") from None
        if self._lock is not None:
            os.close(self._lock)
        self._lock = lock

    def _folders(self) -> list[Path]:
        return list(dict.fromkeys((self.folder, self._meter)))

    def _groups(self) -> list[str]:
        folders = [] if self._show else self._folders()
        names = {entry.name for folder in folders for entry in folder.glob("user-*")}
        return sorted(filter(_GROUP.fullmatch, names))

    def _make(self, *folders: Path) -> None:
        for folder in folders:
            if self._show:
                self._show(f"mkdir {folder}")
                continue
            try:
                folder.mkdir(exist_ok=True)
            except OSError as error:
                hint = {
                    errno.EACCES: "; run as root, or set cgroup.path inside a delegated cgroup",
                    errno.ENOENT: f"; {folder.parent} must exist",
                }.get(error.errno or 0, "")
                raise DriverError(f"cannot make {folder}: {error.strerror}{hint}") from None

    def _move(self, processes: list[str], folder: Path) -> None:
        for process in processes:
            with suppress(ProcessLookupError):
                self._write(folder / "cgroup.procs", process)

    def _read(self, file: Path) -> list[str]:
        return file.read_text().split()

    def _write(self, file: Path, text: str) -> None:
        if self._show:
            self._show(f"echo {text} > {file}")
            return
        try:
            with file.open("r+b", buffering=0) as control:
                control.write(text.encode())
        except OSError as error:
            raise OSError(error.errno, f"cannot write {text} to {file}: {error.strerror}") from None
