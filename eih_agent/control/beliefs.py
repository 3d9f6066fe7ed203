"""All that the controller believes about the hub, and how each report changes it."""

import math
from dataclasses import asdict, replace

import numpy as np

from eih_agent.control.channels import Channels
from eih_agent.control.columns import Columns, Saved
from eih_agent.control.drone import Drone
from eih_agent.control.ledger import Entry, Ledger
from eih_agent.control.parking import Parking
from eih_agent.estimation.ratio import LearntRatio
from eih_agent.estimation.satellite import SatelliteEstimator
from eih_agent.planning.problem import Floats
from eih_agent.settings.model import Scenario
from eih_agent.settings.traces import Traces
from firmware_bridge.protocol import Backhaul, Channel, Progress, UnitMessage

# The units' own counts are far less noisy than a channel, so they need less of a memory.
_MEMORY_SHARE = 0.25
_AGEING_STEP = 0.02  # of the memory; ageing more often would only slow the plans


class Beliefs:
    """Built from the settings, and from a snapshot for whatever that still applies to."""

    def __init__(self, scenario: Scenario, saved: Saved) -> None:
        self._scenario = scenario
        self._memory_s = _MEMORY_SHARE * scenario.control.memory_s
        # Traces are the simulated world's business: the controller may not look at the future.
        self.settings = settings = replace(scenario, traces=Traces()).demand
        self.paused = np.array([user.paused for user in scenario.users], dtype=bool)
        self.columns = columns = Columns(settings.ids, saved.get("users"))

        announced_bits = np.array([user.data_bits for user in scenario.users], dtype=np.float64)
        self.ledger = Ledger(columns, announced_bits, saved.get("accounts", []))
        self.drone = Drone(**saved.get("drone", {}))
        self.channels = Channels(columns, scenario, self.drone, saved.get("channels", {}))
        self.parking = Parking(columns, scenario.control.silence_s)

        self.cycles_per_bit = self._ratio("cycles_per_bit", settings.cycles_per_bit, 1e12)
        self.output_ratio = self._ratio("output_ratio", settings.output_ratio, 1e6)
        self.radio_efficiency = self._ratio("radio_efficiency", np.ones(len(self.paused)), 1e3)
        # Efficiency in the bandwidth granted, over that in the width which the SNR holds in.
        self.widening = columns.add("widening", 1.0)
        self._unaged_s: float = saved.get("unaged_s", 0.0)

        nominal_bps = scenario.hub.backhaul_bps
        self.satellite = SatelliteEstimator(nominal_bps, nominal_bps)
        if saved and saved["satellite"]["nominal_bps"] == nominal_bps:
            self.satellite = SatelliteEstimator(**saved["satellite"])

    def save(self) -> Saved:
        return {
            "users": self.columns.save(),
            "accounts": self.ledger.save(),
            "channels": self.channels.save(),
            "unaged_s": self._unaged_s,
            "drone": asdict(self.drone),
            "satellite": asdict(self.satellite),
        }

    def _ratio(self, name: str, setting: Floats, most: float) -> LearntRatio:
        add = self.columns.add
        ratio = LearntRatio(setting, add(f"{name}.amount"), add(f"{name}.bits"), most)
        # An operator who changes a setting knows something that the old evidence does not.
        learnt_under = add(f"{name}.setting", setting)
        ratio.forget(learnt_under != setting)
        learnt_under[:] = setting
        return ratio

    def age(self, elapsed_s: float) -> None:
        self.channels.refresh()
        self._unaged_s += elapsed_s
        if self._unaged_s >= _AGEING_STEP * self._memory_s:
            kept, self._unaged_s = math.exp(-self._unaged_s / self._memory_s), 0.0
            for ratio in (self.cycles_per_bit, self.output_ratio, self.radio_efficiency):
                ratio.fade(kept)

    def add_channel(self, report: Channel, time_s: float) -> tuple[bool, int]:
        outcome = self.channels.add(report, time_s)
        # What was learnt against a prior was the prior's error, and not the radio's.
        while self.channels.first_heard:
            self.radio_efficiency.forget(self.channels.first_heard.pop())
        return outcome

    def add_backhaul(self, report: Backhaul, time_s: float) -> None:
        reserve_bps = self._scenario.hub.backhaul_reserve_bps
        self.satellite.add(time_s, report.rate_bps, report.saturated, self._memory_s, reserve_bps)

    def add_progress(self, message: UnitMessage, report: Progress) -> Entry:
        entry = self.ledger.enter(
            message, report, self.cycles_per_bit.value, self.output_ratio.value
        )
        users, rises, _ = entry
        if (computed := rises.get("computed_bits")) is not None:
            for name, ratio in ("cycles", self.cycles_per_bit), ("output_bits", self.output_ratio):
                if name in rises:
                    ratio.add(users, rises[name], computed)
        if (received := rises.get("received_bits")) is not None and "airtime_hz_s" in rises:
            self.channels.refresh()
            # Airtime that brought nothing at all is parking's business.
            airtime = rises["airtime_hz_s"] * (received > 0)
            efficiency = self.channels.latest[users] * self.widening[users]
            self.radio_efficiency.add(users, received, airtime * efficiency)
        return entry
