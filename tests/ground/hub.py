"""A real hub for tests: `eih init`, then `eih run`, in a folder of its own."""

import io
import json
import signal
import socket
import subprocess
from contextlib import contextmanager, redirect_stdout

import zmq

from eih_agent.cli.main import main
from eih_agent.ground import wire
from eih_agent.ground.client import Client
from eih_agent.settings.load import load_scenario
from firmware_bridge.keys import ClientKeys
from tests.support import EIH, wait_until


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def extra_users(count):
    return "".join(
        f'[[user]]\nid = "sensor-{n}"\ndata_bits = {1e6 * (1 + n * 37 % 101)}\nsnr_db = {n % 30}\n'
        f"cycles_per_bit = {500 + n * 131 % 4000}\noutput_ratio = {0.01 + n % 9 / 50}\n"
        for n in range(count)
    )


class Hub:
    """Has the operators "ground" and "deputy", the viewer "guest", and an unlisted "stranger"."""

    def __init__(self, folder, more_users=0):
        self.folder, self.port = folder, free_port()
        self.file, self.station = folder / "hub.toml", folder / "ground.toml"
        self.state, self.log = folder / "state", folder / "log"
        self.endpoint = f"tcp://127.0.0.1:{self.port}"
        self.process = None
        with redirect_stdout(io.StringIO()):
            assert main(["init", str(folder), "--port", str(self.port)]) == 0
            for name in ("deputy", "guest", "stranger"):
                assert main(["init", str(folder), "--station", name]) == 0
        self.edit('["keys/ground.key"]', '["keys/ground.key", "keys/deputy.key"]')
        self.edit("viewers = []", 'viewers = ["keys/guest.key"]')
        self.edit("# tick_s = 1 ", "tick_s = 0.1 ")
        self.edit("\n[agent]", f"{extra_users(more_users)}\n[agent]")
        self.units_endpoint = load_scenario(self.file).agent.endpoint

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.kill()

    def start(self):
        started = len(self.events("ready"))
        with self.log.open("a") as log:
            self.process = subprocess.Popen([*EIH, "run", "-c", self.file], stderr=log, cwd="/")
        wait_until(lambda: len(self.events("ready")) > started or self.process.poll() is not None)
        assert self.process.poll() is None, self.log.read_text()
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(20) == 0

    def reload(self):
        def count():
            return len(self.events("reloaded", "reload_refused"))

        before = count()
        self.process.send_signal(signal.SIGHUP)
        wait_until(lambda: count() > before)

    def edit(self, old, new):
        text = self.file.read_text()
        assert old in text
        self.file.write_text(text.replace(old, new, 1))

    def events(self, *names):
        lines = self.log.read_text().split("\n")[:-1] if self.log.exists() else []
        events = [json.loads(line) for line in lines if line.startswith("{")]
        return [event for event in events if event["event"] in names]

    def keys(self, name="ground"):
        keys = self.folder / "keys"
        return ClientKeys.load(keys / "hub.key", keys / f"{name}.key_secret")

    def client(self, name="ground", endpoint=None, **options):
        return Client(endpoint or self.endpoint, self.keys(name), **options)

    @contextmanager
    def socket(self, name="ground"):
        """A bare connection, with no key at all if `name` is None."""
        with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
            dealer.linger, dealer.rcvtimeo = 0, 20_000
            if name:
                self.keys(name).secure(dealer)
            dealer.connect(self.endpoint)
            yield dealer


def exchange(dealer, request):
    dealer.send(request if isinstance(request, bytes) else wire.pack(request))
    return wire.unpack(wire.inflate(dealer.recv()))


def alert_kinds(client):
    return [alert["kind"] for alert in client.status()["alerts"]]
