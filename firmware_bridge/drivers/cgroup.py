"""The `cgroup` driver: each user's share of the processor."""

import hashlib
import math
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import structlog

from firmware_bridge.drivers.driver import Driver, DriverError, Show
from firmware_bridge.drivers.hierarchy import TOP, Hierarchy, Usage, quota_us
from firmware_bridge.drivers.lending import Account, lend
from firmware_bridge.protocol import Progress, Report, Schedule, shrink_first

_MOST_CORES = 1e6  # within what the kernel takes as a quota


@dataclass(frozen=True)
class CgroupOptions:
    path: str
    core_cps: float
    users: Sequence[str]  # their groups are there from start to stop, scheduled or not
    report: bool


def group_name(user: str) -> str:
    return f"user-{hashlib.sha256(user.encode()).hexdigest()[:16]}"


class CgroupDriver(Driver):
    roles = ("compute",)
    interval_s = 0.2

    def __init__(self, options: CgroupOptions, show: Show | None = None) -> None:
        self._options = options
        self._dry = show is not None
        self._files = Hierarchy(options.path, show)
        self._standing = set(map(group_name, options.users))
        self._accounts: dict[str, Account] = {}  # by group, as is all below
        self._usage: dict[str, Usage] = {}
        self._quotas: dict[str, float] = {}
        self._weights: dict[str, int] = {}
        self._tables = (self._accounts, self._usage, self._quotas, self._weights)
        self._used_s: dict[str, float] = {}  # since the user came into the schedule
        self._users: Sequence[str] = ()
        self._order: list[str] = []
        self._total: float | None = None  # in cores
        self._measured_s = time.monotonic()
        self._intact = True  # whether the kernel holds what the tables say

    def start(self) -> None:
        for table in self._tables:
            table.clear()
        for group in sorted(self._standing.union(self._files.claim())):
            self._open(group)

    def stop(self) -> None:
        if occupied := self._files.release():
            structlog.get_logger().info("groups_left_to_their_processes", groups=occupied)

    def apply(self, schedule: Schedule) -> None:
        core_cps = self._options.core_cps
        cores = _MOST_CORES if self._dry else os.cpu_count() or 1
        if (needed := sum(schedule.compute_cps) / core_cps) > cores * (1 + 1e-6):
            raise DriverError(
                f"the schedule needs {needed:.3g} cores and this machine has {cores:g}; "
                "lower hub.compute_cps, or correct cgroup.core_cps"
            )
        total = min(schedule.hub_compute_cps / core_cps, cores)
        if self._intact:
            with suppress(OSError):  # as when somebody has removed a group
                self._share(schedule, total)
        if not self._intact:
            self.start()
            self._share(schedule, total)

    def tend(self) -> list[Report]:
        if self._dry or not self._intact:
            return []
        self._intact = False
        now = time.monotonic()
        span_s, self._measured_s = now - self._measured_s, now
        for group, account in self._accounts.items():
            before, usage = self._usage[group], self._files.usage(group)
            self._usage[group] = usage
            used_s = max(0.0, usage.cpu_s - before.cpu_s)
            account.book(used_s, span_s, usage.throttles > before.throttles)
            if group in self._used_s:
                self._used_s[group] += used_s
        if self._total is not None:
            self._enforce(self._total)
        self._intact = True
        if not (self._options.report and self._users):
            return []
        cycles = [used_s * self._options.core_cps for used_s in self._used_s.values()]
        return [Progress(self._users, cycles=cycles)]

    def _share(self, schedule: Schedule, total: float) -> None:
        self._intact = False
        core_cps = self._options.core_cps
        groups = list(map(group_name, schedule.users))
        for group in groups:
            if group not in self._accounts:
                self._open(group)
        for account in self._accounts.values():
            account.floor = 0.0
        caps = schedule.max_compute_cps or [math.inf] * len(groups)
        for group, floor_cps, cap_cps in zip(groups, schedule.compute_cps, caps, strict=True):
            account = self._accounts[group]
            account.floor, account.cap = floor_cps / core_cps, cap_cps / core_cps
        self._order = [groups[index] for index in schedule.lend_compute]
        self._total = total
        self._users = schedule.users
        self._used_s = {group: self._used_s.get(group, 0.0) for group in groups}
        self._enforce(total)
        for group in self._accounts.keys() - self._standing - self._used_s.keys():
            if self._files.remove(group):
                for table in self._tables:
                    del table[group]
        self._intact = True

    def _open(self, group: str) -> None:
        self._files.create(group)
        self._usage[group] = self._files.usage(group)
        self._accounts[group] = Account()

    def _enforce(self, total: float) -> None:
        lend(self._accounts, self._order, total)
        # Version 1 refuses a quota above its parent's, so the parent's moves between the two.
        top = quota_us(total)
        wanted = {group: min(quota_us(a.quota), top) for group, a in self._accounts.items()}
        held = {group: self._quotas.get(group, math.inf) for group in wanted}
        changes = shrink_first(held, wanted)
        if TOP not in self._quotas:
            self._files.limit(TOP, None)
        shrinking = sum(quota < held[group] for group, quota in changes)
        old_top = self._quotas.get(TOP, math.inf)
        if top != old_top:
            # A new group has no limit, so it counts as shrinking even to above the old total.
            changes.insert(0 if top > old_top else shrinking, (TOP, top))
        for group, quota in changes:
            self._files.limit(group, int(quota))
            self._quotas[group] = quota
        for group, account in self._accounts.items():
            percent = max(1, round(100 * min(account.floor, total) / (total or 1)))
            if percent != self._weights.get(group):
                self._files.weigh(group, percent)
                self._weights[group] = percent
