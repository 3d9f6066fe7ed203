"""The truth of a mission over time: channels, the satellite link, workloads and the drone.

A traced user's SNR follows its rows. A user with `spectral_efficiency` holds still. Any other
fades: each report interval draws a new Rayleigh sample around its mean.
"""

import heapq
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eih_agent.estimation.prior import path_loss_db
from eih_agent.planning.optimum import orchestrate
from eih_agent.planning.problem import Floats
from eih_agent.settings.model import Metres, Scenario, User
from eih_agent.settings.script import Event, Simulation
from eih_agent.settings.trace_reader import Trace
from eih_agent.settings.traces import Traces

_SAME_INSTANT_S = 1e-9
_PER_USER = ("silent", "radio_efficiency", "cycles_per_bit", "output_ratio")


class Sample(NamedTuple):
    user: int
    snr: float
    ended_s: float


def known_at(scenario: Scenario, time_s: float) -> Scenario:
    """The settings that the hub has then: no script, and none of the users yet to join."""
    if scenario.control.policy == "once":
        scenario = _with_true_means(scenario)
    absent = {event.user for event in scenario.events if event.joins and event.at_s > time_s}
    users = tuple(user for user in scenario.users if user.id not in absent)
    return replace(scenario, users=users, traces=Traces(), simulation=Simulation(), events=())


def join_times_s(scenario: Scenario) -> list[float]:
    """When `known_at` changes, the latest first, so that the next can be popped."""
    return sorted({e.at_s for e in scenario.events if e.joins and e.at_s}, reverse=True)


def _with_true_means(scenario: Scenario) -> Scenario:
    """The paper takes r and R as known, so its plan is given the traces' means over the mission."""
    span_s = orchestrate(scenario.capacity, scenario.demand).latency_s
    hub, users = scenario.hub, list(scenario.users)
    traces, link = scenario.channel_traces, scenario.traces.backhaul_rows
    for number, user in enumerate(users):
        if user.id in traces and not user.channel_keys:
            mean = scenario.shortfall.efficiency(traces[user.id].mean(span_s, snr_db=True))
            users[number] = replace(user, spectral_efficiency=mean)
    if link and link.mean(span_s) > hub.backhaul_reserve_bps:
        hub = replace(hub, backhaul_bps=link.mean(span_s))
    return replace(scenario, hub=hub, users=tuple(users))


class _Playback:
    """A trace's current row. Before the first row of all, the last one holds."""

    def __init__(self, trace: Trace, values: Floats) -> None:
        self._times, self._values = trace.time_s.tolist(), values.tolist()
        self._period_s = trace.period_s
        self._row = -1 if self._times[0] > 0 else 0
        self._load()

    def next_row(self) -> None:
        self._row += 1
        self._load()

    def _load(self) -> None:
        self.value: float = self._values[self._row % len(self._values)]
        laps, row = divmod(self._row + 1, len(self._times))
        self.ends_s: float = laps * self._period_s + self._times[row]


class World:
    """The public attributes hold from `now` until `next_change_s`."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._random = np.random.default_rng(scenario.simulation.seed)
        self._index = {user.id: number for number, user in enumerate(scenario.users)}
        self.now = 0.0
        self._traced = {
            self._index[user]: _Playback(trace, 10 ** (trace.value / 10))
            for user, trace in scenario.channel_traces.items()
            if user in self._index
        }
        link = scenario.traces.backhaul_rows
        self._link = _Playback(link, link.value) if link else None

        # (time, event number, whether it begins or ends)
        self._agenda = [(event.at_s, number, True) for number, event in enumerate(scenario.events)]
        heapq.heapify(self._agenda)
        self._active: dict[int, Event] = {}
        self._flights = sorted((e for e in scenario.events if e.fly_to_m), key=lambda e: e.at_s)
        self.position_m = scenario.hub.position_m
        self.flies = bool(self._flights)
        self._samples: list[Sample] = []
        self._fade = self._random.exponential(size=len(scenario.users))
        self.arrived_bits = np.array([user.data_bits for user in scenario.users], dtype=np.float64)
        self.present = np.ones(len(scenario.users), dtype=bool)
        for event in scenario.events:
            if event.joins:
                self.present[self._users_of(event)] = False
        self._overlay_events()
        self.move_to(0.0)

    @property
    def more_to_come(self) -> bool:
        """Whether the script still holds data or users."""
        events = self._scenario.events
        return any(begins and _brings_data(events[n]) for _, n, begins in self._agenda)

    def move_to(self, time_s: float) -> None:
        """Go on to `time_s`, which is no later than `next_change_s`."""
        self.now = time_s
        due_s = time_s + _SAME_INSTANT_S
        for user, playback in self._traced.items():
            while playback.ends_s <= due_s:
                if self._follows_trace[user] and self._audible[user]:
                    self._samples.append(Sample(user, playback.value, playback.ends_s))
                playback.next_row()
        while self._link and self._link.ends_s <= due_s:
            self._link.next_row()
        changed = False
        while self._agenda and self._agenda[0][0] <= due_s:
            changed |= self._play(*heapq.heappop(self._agenda))
        if changed:
            self._overlay_events()
        self._settle()

    def take_samples(self) -> list[Sample]:
        """End a report interval: what the radio has measured since the last one."""
        samples, self._samples = self._samples, []
        for user in np.flatnonzero(self._audible & ~self._follows_trace).tolist():
            samples.append(Sample(user, self.snr.item(user), self.now))
        self._fade = self._random.exponential(size=len(self._fade))
        if self.flies and (position_m := self._position_m()) != self.position_m:
            self.position_m = position_m
            self._overlay_events()
        self._settle()
        return samples

    def _play(self, time_s: float, number: int, begins: bool) -> bool:
        """Returns whether more than the data has changed."""
        event = self._scenario.events[number]
        if not begins:
            del self._active[number]
            return True
        ends_s = math.inf if event.for_s is None else event.at_s + event.for_s
        if event.add_bits:
            self.arrived_bits[self._users_of(event)] += event.add_bits
        if event.every_s:
            next_s = event.at_s + (round((time_s - event.at_s) / event.every_s) + 1) * event.every_s
            if next_s < ends_s - _SAME_INSTANT_S:
                heapq.heappush(self._agenda, (next_s, number, True))
        if number in self._active:
            return False
        if event.joins:
            self.present[self._users_of(event)] = True
        self._active[number] = event
        if ends_s < math.inf:
            heapq.heappush(self._agenda, (ends_s, number, False))
        return True

    def _overlay_events(self) -> None:
        """Start from the settings, and lay each event in force on top, the latest last."""
        users = self._scenario.users
        self.silent = np.zeros(len(users), dtype=bool)
        self.radio_efficiency = np.ones(len(users))
        self.cycles_per_bit = np.array([user.cycles_per_bit for user in users], dtype=np.float64)
        self.output_ratio = np.array([user.output_ratio for user in users], dtype=np.float64)
        self.compute_cps = self._scenario.hub.compute_cps
        self._scripted_link_bps: float | None = None
        self._mean_snr = np.array([self._set_snr(number) for number in range(len(users))])
        self._fades = np.array([user.spectral_efficiency is None for user in users], dtype=bool)
        self._follows_trace = np.zeros(len(users), dtype=bool)
        self._follows_trace[list(self._traced)] = True
        for event in self._active.values():
            chosen = self._users_of(event)
            for key in _PER_USER:
                if (value := getattr(event, key)) is not None:
                    getattr(self, key)[chosen] = value
            if (snr := self._snr_of(event)) is not None:
                self._mean_snr[chosen] = snr
                self._fades[chosen] = event.snr_db is not None
                self._follows_trace[chosen] = False
            if event.compute_cps is not None:
                self.compute_cps = event.compute_cps
            if event.backhaul_bps is not None:
                self._scripted_link_bps = event.backhaul_bps
        self._sleepers = [event for event in self._active.values() if event.asleep_s]
        self._audible = self.present & ~self.silent

    def _settle(self) -> None:
        self.snr: Floats = np.where(self._fades, self._fade, 1.0) * self._mean_snr
        ends_s = [self._agenda[0][0]] if self._agenda else []
        self._audible = self.present & ~self.silent
        for event in self._sleepers:
            awake, until_s = _sleep_cycle(event, self.now + _SAME_INSTANT_S)
            self._audible[self._users_of(event)] &= awake
            ends_s.append(until_s)
        for user, playback in self._traced.items():
            ends_s.append(playback.ends_s)
            if self._follows_trace[user]:
                self.snr[user] = playback.value
        self.snr *= self._audible
        self.link_bps = self._scenario.hub.backhaul_bps
        if self._link:
            ends_s.append(self._link.ends_s)
            self.link_bps = self._link.value
        if self._scripted_link_bps is not None:
            self.link_bps = self._scripted_link_bps
        self.next_change_s = min(ends_s, default=math.inf)

    def _set_snr(self, number: int) -> float:
        user, radio = self._scenario.users[number], self._scenario.radio
        if (snr := self._snr_of(user)) is not None:
            return snr
        user_m = user.position_m or (*self._scenario.hub.position_m[:2], 0.0)
        loss_db = path_loss_db(self.position_m, user_m, radio)
        return float(10 ** ((radio.transmit_dbm - loss_db - radio.noise_dbm) / 10))

    def _snr_of(self, given: User | Event) -> float | None:
        if (efficiency := given.spectral_efficiency) is not None:
            return math.expm1(min(efficiency / self._scenario.shortfall.share, 1000) * math.log(2))
        return None if given.snr_db is None else 10 ** (given.snr_db / 10)

    def _position_m(self) -> Metres:
        here = np.array(self._scenario.hub.position_m)
        for flight in self._flights:
            if flight.at_s <= self.now:
                done = min(1.0, (self.now - flight.at_s) / flight.for_s) if flight.for_s else 1.0
                here += (np.array(flight.fly_to_m) - here) * done
        east, north, up = here.tolist()
        return east, north, up

    def _users_of(self, event: Event) -> int | slice:
        return slice(None) if event.user is None else self._index[event.user]


def _sleep_cycle(event: Event, time_s: float) -> tuple[bool, float]:
    """Whether its users are awake, and until when. Each cycle begins asleep."""
    asleep_s, awake_s = event.asleep_s or 0.0, event.awake_s or 0.0
    into_s = max(0.0, time_s - event.at_s) % (asleep_s + awake_s)
    awake = into_s >= asleep_s
    return awake, time_s - into_s + asleep_s + awake_s * awake


def _brings_data(event: Event) -> bool:
    return event.joins or bool(event.add_bits)
