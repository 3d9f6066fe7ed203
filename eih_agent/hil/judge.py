"""The verdict on a run, from what passed the tap. It touches no socket or clock.

Times come in as mission time. The limits on acks and recovery are real seconds, since a faster
mission makes no process answer or start any faster.
"""

import math
from collections import Counter
from dataclasses import dataclass

from eih_agent.hil.findings import Finding
from eih_agent.settings.hil import PROCESS_FAULTS, Fault
from eih_agent.settings.model import Scenario
from eih_agent.simulation.audit import AuditError, check_schedule
from eih_agent.simulation.hardware import Hardware
from firmware_bridge.protocol import Ack, Schedule
from firmware_bridge.protocol.reports import ROLES

Version = tuple[int, int]


@dataclass
class _Recovery:
    fault: Fault
    waiting_for: set[str]  # roles
    since_s: float  # when this fault ended, or a later one that kept the same roles down
    took_s: float | None = None

    def covers(self, roles: set[str], now: float) -> bool:
        disturbed = self.fault.roles if now < self.fault.end_s else self.waiting_for
        return self.took_s is None and self.fault.at_s <= now and bool(disturbed & roles)


class _Unit:
    def __init__(self) -> None:
        self.roles: set[str] = set()
        self.acked: Version = (0, 0)
        self.outstanding: dict[Version, tuple[float, Schedule]] = {}  # and when each was sent
        self.lease_end_s = math.inf


class Judge:
    def __init__(self, scenario: Scenario, speed: float) -> None:
        self._scenario = scenario
        self._limits = scenario.hil
        self._speed = speed
        self._units: dict[str, _Unit] = {}
        self._recoveries = [_Recovery(f, f.roles, f.end_s) for f in scenario.hil.faults]
        self._breaches: dict[str, str] = {}  # the first of each rule
        self._counts: Counter[str] = Counter()
        self._newest: Version = (0, 0)
        self._slowest_ack_s = 0.0

    @property
    def settled(self) -> bool:
        """Whether every fault has been played, and its recovery has come or is overdue."""
        return all(recovery.took_s is not None for recovery in self._recoveries)

    def issued(self, schedule: Schedule, now: float) -> bool:
        """Judge a schedule as the agent sends it. False if it is more than the hub has."""
        self._counts["schedules"] += schedule.version != self._newest
        self._newest = schedule.version
        try:
            for role in ROLES:
                check_schedule(schedule, self._scenario.hub, role)
        except AuditError as error:
            self._breach("capacity", now, str(error).partition(": ")[2])
            return False
        return True

    def unreadable(self, sender: str, reason: str, now: float) -> None:
        rule = "capacity" if "adds up to more than" in reason else "encoding"
        self._breach(rule, now, f"from {sender}, {reason}")

    def delivered(self, name: str, roles: set[str], schedule: Schedule, now: float) -> None:
        unit = self._units.setdefault(name, _Unit())
        unit.roles = roles
        if schedule.version >= unit.acked:  # an older one is rightly ignored
            unit.outstanding.setdefault(schedule.version, (now, schedule))
            if len(unit.outstanding) > 16:
                del unit.outstanding[min(unit.outstanding)]

    def acked(self, name: str, ack: Ack, now: float) -> Schedule | None:
        """Returns the schedule that the unit has newly applied, if any."""
        unit, version = self._units.get(name), (ack.epoch, ack.sequence)
        if unit is None or version not in unit.outstanding:
            return None
        sent_s, schedule = unit.outstanding[version]
        self._time_ack(name, unit, now)
        self._counts["acks"] += 1
        unit.outstanding = {v: sent for v, sent in unit.outstanding.items() if v > version}
        if ack.error is not None:
            self._breach("acks", now, f"{name} could not apply a schedule: {ack.error}")
            return None
        if version == unit.acked:
            return None
        unit.acked, unit.lease_end_s = version, now + schedule.lease_s
        for recovery in self._recoveries:
            if recovery.took_s is None and sent_s >= recovery.fault.end_s:
                recovery.waiting_for -= unit.roles
                if not recovery.waiting_for:
                    recovery.took_s = max(0.0, now - recovery.since_s) / self._speed
        return schedule

    def fell_back(self, name: str, now: float) -> None:
        unit = self._units.get(name)
        if unit is None or unit.lease_end_s == math.inf:
            return
        unit.lease_end_s = math.inf
        if any(recovery.covers(unit.roles, now) for recovery in self._recoveries):
            self._counts["excused leases"] += 1
        else:
            self._breach("leases", now, f"the lease of {name} ran out, with no fault to blame")

    def tick(self, now: float) -> None:
        """Notice what has not happened in time."""
        for name, unit in self._units.items():
            self._time_ack(name, unit, now)
            if now > unit.lease_end_s:
                self.fell_back(name, now)
        in_force = [fault for fault in self._limits.faults if fault.at_s <= now < fault.end_s]
        for recovery in self._recoveries:
            if recovery.took_s is None and now >= recovery.fault.end_s:
                ends_s = [fault.end_s for fault in in_force if fault.roles & recovery.waiting_for]
                recovery.since_s = max([recovery.since_s, *ends_s])
                if now - recovery.since_s > self._limits.recovery_s * self._speed:
                    recovery.took_s = math.inf

    def findings(self, hardware: Hardware, cut_short: str | None = None) -> list[Finding]:
        counts = self._counts
        kept = {
            "capacity": f"none of {counts['schedules']} schedules was over a capacity",
            "leases": f"{counts['excused leases']} ran out in a fault, and none outside one",
            "acks": f"{counts['acks']} came with no error, "
            f"the slowest in {self._slowest_ack_s * 1000:.1f} ms",
            "encoding": "every message was sound",
        }
        findings = [_delivery(hardware, cut_short), self._latency(hardware)]
        for rule, detail in kept.items():
            if rule in self._breaches:
                findings.append(Finding(rule, "fail", self._breaches[rule]))
            elif counts["schedules"]:
                findings.append(Finding(rule, "pass", detail))
            else:
                findings.append(Finding(rule, "skip", "the mission did not start"))
        return findings + [self._recovered(*entry) for entry in enumerate(self._recoveries, 1)]

    def _time_ack(self, name: str, unit: _Unit, now: float) -> None:
        if any(
            r.fault.kind in PROCESS_FAULTS and r.fault.target in unit.roles
            for r in self._recoveries
            if r.covers(unit.roles, now)
        ):
            return
        for sent_s, _ in unit.outstanding.values():
            waited_s = (now - sent_s) / self._speed
            self._slowest_ack_s = max(self._slowest_ack_s, waited_s)
            if waited_s > self._limits.ack_s:
                limit = f"hil.ack_s ({self._limits.ack_s:g} s)"
                self._breach("acks", now, f"{name} had not acked a schedule within {limit}")

    def _latency(self, hardware: Hardware) -> Finding:
        if not hardware.finished:
            return Finding("latency", "skip", "the mission did not end")
        if not 0 < hardware.predicted_s < math.inf:
            return Finding("latency", "skip", "the settings alone predict no latency")
        factor, limit = hardware.latency_s / hardware.predicted_s, self._limits.latency_factor
        return Finding(
            "latency",
            "pass" if factor <= limit else "fail",
            f"{hardware.latency_s:.2f} s is {factor:.3f} times the predicted "
            f"{hardware.predicted_s:.2f} s; the limit is {limit:g}",
        )

    def _recovered(self, number: int, recovery: _Recovery) -> Finding:
        rule, fault, limit_s = f"recovery_{number}", recovery.fault, self._limits.recovery_s
        what = f"{fault.kind} {fault.target} at {fault.at_s:g} s"
        if recovery.took_s is None:
            return Finding(rule, "skip", f"{what}: the run ended first")
        if recovery.took_s <= limit_s:
            return Finding(rule, "pass", f"{what}: on schedule {recovery.took_s:.2f} s after it")
        late = " and ".join(sorted(recovery.waiting_for)) or fault.target
        return Finding(rule, "fail", f"{what}: {late} had no new schedule {limit_s:g} s after it")

    def _breach(self, rule: str, now: float, text: str) -> None:
        self._breaches.setdefault(rule, f"at {now:.1f} s, {text}")


def _delivery(hardware: Hardware, cut_short: str | None) -> Finding:
    if cut_short:
        return Finding("delivery", "fail", f"at {hardware.now:.1f} s, {cut_short}")
    if hardware.finished:
        return Finding("delivery", "pass", "all the data has left the hub")
    waiting, raw, output = (level.sum() for level in hardware.backlog)
    return Finding(
        "delivery",
        "fail",
        f"after {hardware.now:g} s, {waiting:,.0f} bits were still on the sensors, "
        f"and {raw:,.0f} raw and {output:,.0f} output bits in the hub",
    )
