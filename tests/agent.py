"""A real daemon on a socket of its own, and a bare unit to talk to it."""

import json
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from subprocess import Popen

import zmq

from eih_agent.settings.load import to_document
from eih_agent.settings.write import to_toml
from firmware_bridge.protocol import Ack, Hello, Schedule, UnitMessage, decode_from_agent, encode
from tests.support import running, wait_until


@dataclass
class Daemon:
    process: Popen
    endpoint: str
    settings: Path
    log: Path

    def logged(self, event):
        lines = self.log.read_text().split("\n")[:-1]
        return [entry for entry in map(json.loads, lines) if entry["event"] == event]


def save(scenario, path, **tables):
    path.write_text(to_toml(to_document(scenario) | tables), encoding="utf-8")


@contextmanager
def daemon(scenario, *flags, keeps_state=False, **options):
    """`eih run`, once it is ready."""
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        settings, log, endpoint = Path(name, "hub.toml"), Path(name, "log"), f"ipc://{name}/units"
        agent = {"endpoint": endpoint} | ({"state_dir": "state"} if keeps_state else {})
        save(scenario, settings, agent=agent)
        with (
            log.open("w") as stderr,
            running("run", "-c", settings, *flags, stderr=stderr, **options) as process,
        ):
            agent = Daemon(process, endpoint, settings, log)
            wait_until(lambda: process.poll() is not None or agent.logged("ready"), 60)
            assert process.poll() is None, log.read_text()
            yield agent


class BareUnit:
    """A DEALER that does only what a test tells it to."""

    def __init__(self, endpoint, name="radio", boot=1):
        self.socket = zmq.Context.instance().socket(zmq.DEALER)
        self.socket.linger, self.socket.rcvtimeo = 0, 20_000
        self.socket.connect(endpoint)
        self.name, self.boot, self.time_s = name, boot, 0.0

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.socket.close()

    def frame(self, body, after_s=0.001):
        self.time_s += after_s
        return encode(UnitMessage(self.name, self.boot, self.time_s, body))

    def send(self, body):
        self.socket.send(self.frame(body))

    def receive(self):
        return decode_from_agent(self.socket.recv())

    def join(self, *version):
        self.send(Hello(["radio"], *version))
        return self.receive()

    def next_schedule(self, last):
        self.send(Ack(*last.version))
        while not isinstance(message := self.receive(), Schedule):
            pass
        return message
