"""The daemon's parts without its sockets, on a real state folder."""

import os
from contextlib import contextmanager

from eih_agent.daemon.ground.link import refusal
from eih_agent.daemon.ground.queries import Queries
from eih_agent.daemon.ground.roles import Holder
from eih_agent.daemon.live_settings import LiveSettings
from eih_agent.daemon.unit_requests import UnitRequests
from eih_agent.errors import InputError, Refusal
from eih_agent.settings.load import parse_scenario
from eih_agent.state.files import StateFolder
from eih_agent.state.writes import StateWriter

OPERATOR = Holder("ops", "operator", "K" * 40)
WORK = {"cycles_per_bit": 1000.0, "output_ratio": 1.0, "spectral_efficiency": 10.0}
# Computing shrinks nothing here, so the latency is the data over the satellite rate: 100 s.
DOCUMENT = {
    "hub": {"bandwidth_hz": 1e6, "backhaul_bps": 1e5, "compute_cps": 1e9},
    "user": [{"id": "a", "data_bits": 6e6, **WORK}, {"id": "b.1", "data_bits": 4e6, **WORK}],
}


class Parts:
    def __init__(self, folder, document=DOCUMENT):
        self.folder = folder
        self.store = StateFolder(folder)
        self.live = LiveSettings(parse_scenario(document), StateWriter(self.store), speed=1.0)
        self.queries = Queries(self.live, UnitRequests(lambda unit, request: None))
        self.controller = self.live.mission.controller
        self.settle()
        self.controller.step(self.live.mission.now())

    def restarted(self, document=DOCUMENT):
        os.close(self.store._lock)  # as the end of the process would
        return Parts(self.folder, document)

    def settle(self):
        self.live.tend()
        assert self.live.disk.worker.finish(20)

    def send(self, request):
        """The list in which the answer will appear."""
        answers = []
        try:
            self.queries.serve(request, OPERATOR, answers.append)
        except (InputError, Refusal) as error:
            answers.append(refusal(error))
        return answers

    def ask(self, request):
        answers = self.send(request)
        self.settle()
        [answer] = answers
        return answer

    def command(self, kind, what=None, **more):
        [hello] = self.send({"type": "hello"})
        command_id = f"{hello['revision']}-{os.urandom(4).hex()}"
        fields = {"type": kind, "what": what, "id": command_id, "clock": hello["clock"]}
        return fields | {"ttl_s": 60} | more

    def change(self, kind, what=None, **more):
        return self.ask(self.command(kind, what, **more))

    def get(self, key):
        return self.send({"type": "get", "keys": [key]})[0]["values"][key]

    def outcome(self, command):
        return self.send({"type": "outcome", "id": command["id"]})[0]["outcome"]

    def status(self):
        return self.send({"type": "status"})[0]

    def alerts(self):
        return [alert["kind"] for alert in self.status()["alerts"]]


@contextmanager
def failing(monkeypatch, name, error):
    def fail(*args):
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(os, name, fail)
        yield
