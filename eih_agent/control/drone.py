"""Where the drone is and how long it can stay, from platform reports."""

import math
from dataclasses import dataclass, replace

from eih_agent.estimation.prior import offset_m
from eih_agent.settings.model import Scenario, User
from firmware_bridge.protocol import Platform


@dataclass(slots=True)
class Drone:
    """With no position in metres, the first fix is taken to lie above `hub.position_m`."""

    position_m: list[float] | None = None
    fix_deg: list[float] | None = None
    first_fix_deg: list[float] | None = None
    battery_fraction: float | None = None
    lands_s: float | None = None
    last_time_s: float = -math.inf

    def add(self, report: Platform, time_s: float, scenario: Scenario) -> None:
        if time_s < self.last_time_s:
            return
        self.last_time_s = time_s
        start_m = scenario.hub.position_m
        east, north, up = self.position_m or start_m
        if report.latitude_deg is not None and report.longitude_deg is not None:
            self.fix_deg = [report.latitude_deg, report.longitude_deg]
            self.first_fix_deg = self.first_fix_deg or self.fix_deg
            moved_m = offset_m(self.first_fix_deg, self.fix_deg)
            east, north = start_m[0] + moved_m[0], start_m[1] + moved_m[1]
        if report.position_m is not None:
            self.position_m = list(report.position_m)
        elif report.latitude_deg is not None or report.height_m is not None:
            self.position_m = [east, north, up if report.height_m is None else report.height_m]
        if report.battery_fraction is not None:
            self.battery_fraction = report.battery_fraction
        if report.endurance_s is not None:
            self.lands_s = time_s + report.endurance_s

    def prior_efficiency(self, user: User, scenario: Scenario) -> float:
        east, north, up = self.position_m or scenario.hub.position_m
        if self.fix_deg and user.latitude_deg is not None and user.longitude_deg is not None:
            away_m = offset_m(self.fix_deg, (user.latitude_deg, user.longitude_deg))
            place_m = (east + away_m[0], north + away_m[1], 0.0)
            user = replace(user, position_m=place_m, latitude_deg=None, longitude_deg=None)
        return scenario.prior_efficiency(user, (east, north, up))
