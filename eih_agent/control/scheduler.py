"""One plan: beliefs become a situation, the policy decides, and the result becomes a schedule."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from eih_agent.control.beliefs import Beliefs
from eih_agent.control.columns import Saved
from eih_agent.control.ledger import Backlog
from eih_agent.control.parking import REASONS
from eih_agent.control.policy import decide
from eih_agent.control.situation import Shares, Situation
from eih_agent.control.subchannels import Subchannels
from eih_agent.planning.access import access_bps
from eih_agent.planning.arithmetic import within
from eih_agent.planning.problem import Demand, Floats
from eih_agent.planning.uplink import usable_hz
from eih_agent.settings.model import Scenario
from firmware_bridge.protocol import Schedule
from firmware_bridge.protocol.limits import MAX_AMOUNT

Note = tuple[str, dict[str, Any]]

_SHARES = ("bandwidth_hz", "backhaul_bps", "compute_cps", "eta")
_NOTES_PER_PLAN = 16


class Scheduler:
    def __init__(self, scenario: Scenario, beliefs: Beliefs, saved: Saved) -> None:
        self._scenario = scenario
        self._capacity = scenario.capacity
        self._beliefs = beliefs
        self._subchannels = Subchannels(beliefs.columns)
        self._had_waiting = beliefs.columns.add("had_waiting")
        self._had_any = beliefs.columns.add("had_any")
        self._held: Shares | None = None  # what the `once` policy decided
        if held := saved.get("held"):
            self._held = Shares(**held | {name: np.array(held[name]) for name in _SHARES})
        self.latency_s: float = saved.get("latency_s", math.inf)
        self.bottleneck: str = saved.get("bottleneck", "none")

        settings = beliefs.settings
        storage_bits, ceiling_bps = scenario.hub.storage_bits, scenario.hub.max_backhaul_bps
        self._fixed_fields: dict[str, Any] = {
            "lease_s": scenario.control.lease_s,
            "hub_bandwidth_hz": scenario.hub.bandwidth_hz,
            "hub_compute_cps": scenario.hub.compute_cps,
            "users": beliefs.columns.ids,
            "paused": np.flatnonzero(beliefs.paused).tolist(),
            "reserve_bps": scenario.hub.backhaul_reserve_bps,
            "storage_bits": storage_bits if storage_bits < math.inf else None,
            "max_backhaul_bps": ceiling_bps if ceiling_bps < math.inf else None,
            "subchannel_hz": scenario.hub.subchannel_hz,
            "max_bandwidth_hz": _on_the_wire(settings.max_bandwidth_hz),
            "max_compute_cps": _on_the_wire(settings.max_compute_cps),
        }

    def save(self) -> Saved:
        saved: Saved = {"latency_s": self.latency_s, "bottleneck": self.bottleneck}
        if held := self._held:
            saved["held"] = {name: getattr(held, name).tolist() for name in _SHARES}
            saved["held"] |= {"latency_s": held.latency_s, "bottleneck": held.bottleneck}
        return saved

    def release(self) -> None:
        """Let even the `once` policy plan again."""
        self._held = None

    def outdated_by(self, backlog: Floats) -> bool:
        """Whether a user has begun or finished uploading, or finished altogether."""
        busy = backlog > 0
        return bool(((busy[0] != self._had_waiting) | (busy.any(axis=0) != self._had_any)).any())

    def plan(self, epoch: int, sequence: int, elapsed_s: float) -> tuple[Schedule, list[Note]]:
        beliefs = self._beliefs
        beliefs.age(elapsed_s)
        backlog = beliefs.ledger.backlog()
        notes = self._review(backlog)
        situation = self.situation(backlog)
        shares = decide(situation)
        self.latency_s, self.bottleneck = shares.latency_s, shares.bottleneck
        if situation.satellite_down and self._had_any.any():
            self.latency_s, self.bottleneck = math.inf, "backhaul"
        elif not shares.latency_s and situation.parked.any():
            self.latency_s, self.bottleneck = math.inf, "access"
        capacity = situation.capacity
        hub_backhaul_bps = capacity.backhaul_bps
        if self._scenario.control.policy == "once":
            shares = self._held = self._held or shares
            hub_backhaul_bps = max(hub_backhaul_bps, float(shares.backhaul_bps.sum()))

        bandwidth_hz = _within(shares.bandwidth_hz, capacity.bandwidth_hz)
        if step_hz := capacity.subchannel_hz:
            caps = beliefs.settings.max_bandwidth_hz
            bandwidth_hz = step_hz * self._subchannels.grant(
                bandwidth_hz / step_hz,
                round(usable_hz(capacity.bandwidth_hz, step_hz) / step_hz),
                None if caps is None else caps / step_hz,
                elapsed_s / self._scenario.control.tick_s,
            )
        beliefs.parking.granted(bandwidth_hz, capacity.bandwidth_hz, backlog.waiting_bits > 0)
        beliefs.channels.planned()
        schedule = Schedule(
            epoch=epoch,
            sequence=sequence,
            hub_backhaul_bps=hub_backhaul_bps,
            bandwidth_hz=bandwidth_hz.tolist(),
            access_bps=np.minimum(self._access_bps(situation, bandwidth_hz), MAX_AMOUNT).tolist(),
            backhaul_bps=_within(shares.backhaul_bps, hub_backhaul_bps).tolist(),
            compute_cps=_within(shares.compute_cps, capacity.compute_cps).tolist(),
            eta=shares.eta.tolist(),
            lend_bandwidth=shares.lend_bandwidth,
            lend_backhaul=shares.lend_backhaul,
            lend_compute=shares.lend_compute,
            **self._fixed_fields,
        )
        return schedule, notes

    def situation(self, backlog: Backlog) -> Situation:
        beliefs, channels = self._beliefs, self._beliefs.channels
        parked = beliefs.parking.reason > 0
        radio = beliefs.radio_efficiency.value
        active = ~beliefs.paused
        rate_bps = beliefs.satellite.rate_bps - self._scenario.hub.backhaul_reserve_bps
        rate_bps = min(max(0.0, rate_bps), MAX_AMOUNT)
        if rate_bps != self._capacity.backhaul_bps:
            self._capacity = replace(self._capacity, backhaul_bps=rate_bps)
        # Not `replace`: checking our own arrays again would take a tenth of a plan's time.
        demand = object.__new__(Demand)
        vars(demand).update(
            vars(beliefs.settings),
            data_bits=backlog.waiting_bits * (active & ~parked),
            stored_raw_bits=backlog.raw_bits * active,
            stored_output_bits=backlog.output_bits * active,
            spectral_efficiency=channels.mean * radio,
            cycles_per_bit=beliefs.cycles_per_bit.value,
            output_ratio=beliefs.output_ratio.value,
        )
        return Situation(
            control=self._scenario.control,
            capacity=self._capacity,
            demand=demand,
            forecast=channels.forecast * radio,
            swing=channels.swing * radio,
            overdue=beliefs.parking.overdue,
            parked=parked,
            paused=beliefs.paused,
            unmeasured=beliefs.cycles_per_bit.wants_evidence,
            stored_bits=float(backlog.raw_bits.sum() + backlog.output_bits.sum()),
            satellite_down=beliefs.satellite.down,
        )

    def _review(self, backlog: Backlog) -> list[Note]:
        """Park and unpark, and say what has changed since the last plan."""
        beliefs = self._beliefs
        ids = beliefs.columns.ids
        waiting = backlog.waiting_bits > 0
        notes: list[Note] = []
        if self._scenario.control.policy != "once":
            efficiency = beliefs.channels.mean * beliefs.radio_efficiency.value
            changed = beliefs.parking.review(
                beliefs.channels, efficiency, waiting & ~beliefs.paused
            )
            for index in changed[:_NOTES_PER_PLAN]:
                if reason := REASONS[int(beliefs.parking.reason[index])]:
                    notes.append(("user_parked", {"user": ids[index], "reason": reason}))
                else:
                    notes.append(("user_unparked", {"user": ids[index]}))
        else:
            beliefs.parking.reason[:] = 0
        has_any = waiting | (backlog.raw_bits + backlog.output_bits > 0)
        finished = np.flatnonzero(self._had_any > has_any)
        notes += [("user_finished", {"user": ids[index]}) for index in finished[:_NOTES_PER_PLAN]]
        if len(finished) and not has_any.any():
            notes.append(("upload_finished", {}))
        self._had_waiting[:], self._had_any[:] = waiting, has_any
        return notes

    def _access_bps(self, situation: Situation, bandwidth_hz: Floats) -> Floats:
        demand = situation.demand
        mean = demand.spectral_efficiency
        if demand.snr_bandwidth_hz is not None:
            rates, plain = access_bps(demand, bandwidth_hz), bandwidth_hz * mean
            np.divide(rates, plain, out=self._beliefs.widening, where=plain > 1e-9)
        else:
            self._beliefs.widening[:] = 1.0
        adaptive = self._scenario.control.policy == "adaptive"
        return bandwidth_hz * self._beliefs.widening * (situation.forecast if adaptive else mean)


def _within(shares: Floats, capacity: float) -> Floats:
    if not math.isfinite(shares.sum()):
        raise ArithmeticError("the shares are not finite")
    return within(shares, capacity)


def _on_the_wire(caps: Floats | None) -> list[float] | None:
    return None if caps is None else np.minimum(caps, MAX_AMOUNT).tolist()
