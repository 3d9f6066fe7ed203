"""Scenarios, and a controller on a bench, for tests in virtual time."""

from pathlib import Path

from eih_agent.control.controller import Controller
from eih_agent.settings.load import parse_scenario, read_document
from firmware_bridge.protocol import UnitMessage

WORKED_EXAMPLE = Path(__file__).parents[1] / "config" / "worked-example.toml"
IDS = ["cam-1", "cam-2", "lidar", "gas"]
OPTIMUM_S = 73.773913
NARROW_OPTIMUM_S = 186.942959  # with 100 kHz


def worked(hub=None, users=None, extra=(), **tables):
    """The worked example, with changes to the hub, to users by id ("*" is all), and more users."""
    document = read_document(WORKED_EXAMPLE) | tables
    document["hub"] |= hub or {}
    for user in document["user"]:
        user |= (users or {}).get("*", {}) | (users or {}).get(user["id"], {})
    document["user"] += extra
    return parse_scenario(document)


def mistaken_and_told(hub, factors):
    """One world with radios at 60%, twice: with ρ and ζ set wrong by `factors`, and set right."""
    events, wrong, told = [{"radio_efficiency": 0.6}], {}, {}
    for user, factor in zip(worked().users, factors, strict=True):
        real = {"cycles_per_bit": user.cycles_per_bit, "output_ratio": user.output_ratio}
        events.append({"user": user.id, **real})
        wrong[user.id] = {key: value * factor for key, value in real.items()}
        told[user.id] = {"spectral_efficiency": 0.6 * user.spectral_efficiency}
    return worked(hub, wrong, event=events), worked(hub, told)


class Bench:
    """A controller with a clock, which steps after every message as the daemon does."""

    def __init__(self, scenario):
        self.controller = Controller(scenario)
        self.now = 0.0
        self.schedules = [self.controller.step(0.0)]

    @property
    def schedule(self):
        return self.schedules[-1]

    def send(self, body, unit="radio", boot=1, time_s=None):
        time_s = self.now if time_s is None else time_s
        self.controller.receive(UnitMessage(unit, boot, time_s, body), self.now)
        return self._step()

    def wait(self, seconds):
        end_s = self.now + seconds
        while self.controller.due_s <= end_s:
            self.now = self.controller.due_s
            self._step()
        self.now = end_s

    def left(self, user="cam-1"):
        """Bits (on the sensor, stored raw, stored as output)."""
        index = self.controller.beliefs.columns.index[user]
        return tuple(level[index] for level in self.controller.beliefs.ledger.backlog())

    def events(self, name):
        return [event.details for event in self.controller.events if event.name == name]

    def _step(self):
        if schedule := self.controller.step(self.now):
            self.schedules.append(schedule)
        return schedule
