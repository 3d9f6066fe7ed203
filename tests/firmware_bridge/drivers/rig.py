"""A driver as a real process, with the test as its agent."""

import itertools
import signal
import subprocess
import time
from contextlib import contextmanager
from dataclasses import replace

import pytest
import zmq

from firmware_bridge.protocol import Ack, Hello, Schedule, decode_from_unit, encode
from tests.firmware_bridge.router import Router
from tests.support import EIH, wait_until

HUB = "[hub]\nbandwidth_hz = 1e6\nbackhaul_bps = 1e6\ncompute_cps = 1e9\n"
_START_S = 90  # Python starts slowly in an emulator
_COLUMNS = ("bandwidth_hz", "access_bps", "backhaul_bps", "compute_cps", "eta")


def windows(short_s):
    """A quick window for every run, and one long enough to show a bias."""
    return pytest.mark.parametrize("window_s", [short_s, pytest.param(10, marks=pytest.mark.slow)])


def user_tables(*users):
    return "".join(
        f"[[user]]\nid = '{user}'\ndata_bits = 1e9\ncycles_per_bit = 1000\noutput_ratio = 0.1\n"
        for user in users
    )


def schedule(users, **fields):
    """Whatever is not given is 0, on a hub like HUB."""
    zeros = {column: [0.0] * len(users) for column in _COLUMNS}
    return replace(Schedule(1, 1, 600.0, 1e6, 1e6, 1e9, list(users), **zeros), **fields)


class Rig:
    def __init__(self, folder, router, command):
        self.router = router
        self.config = folder / "hub.toml"
        self.command = [*command, "-c", str(self.config), "--endpoint", f"ipc://{folder}/s"]
        self.process = None
        self._sequence = itertools.count(1)
        self._boot = None

    def start(self, **options):
        self.process = subprocess.Popen(self.command, text=True, **options)
        wait_until(self._joined, _START_S)

    def _joined(self):
        if not self.router.socket.poll(0):
            assert self.process.poll() is None, "the driver has ended"
            return False
        self.router.peer, frame = self.router.socket.recv_multipart()
        message = decode_from_unit(frame)
        if isinstance(message.body, Hello) and message.boot != self._boot:
            self._boot = message.boot
            return True
        return False

    def run(self):
        """Another driver with the same settings, which is expected to give up."""
        return subprocess.run(self.command, capture_output=True, text=True, timeout=_START_S)

    def apply(self, users, **fields):
        """The error in the driver's ack."""
        sequence = next(self._sequence)
        self.router.send_frame(encode(schedule(users, sequence=sequence, **fields)))
        while (ack := self.router.next(Ack).body).sequence != sequence:
            pass
        return ack.error

    def report(self, kind, wanted=lambda body: True):
        deadline = time.monotonic() + 20
        while not wanted(body := self.router.next(kind).body):
            assert time.monotonic() < deadline, f"the last report was {body}"
        return body

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(20)


@contextmanager
def rig(folder, kind, settings, *flags, prefix=()):
    context = zmq.Context()
    made = Rig(folder, Router(context, f"ipc://{folder}/s"), [*prefix, *EIH, "unit", kind, *flags])
    made.config.write_text(HUB + settings)
    try:
        yield made
    finally:
        if made.process:
            with made.process:
                made.process.kill()
        context.destroy(0)


def settles(totals, expected, *, rel, window_s, slack=0.0, meanwhile=None, timeout=40):
    """Wait for one whole window in which `totals()` all rise at the expected rates."""
    samples = [(time.monotonic(), totals())]
    rates = None
    while samples[-1][0] < samples[0][0] + timeout:
        time.sleep(0.1)
        if meanwhile:
            meanwhile()
        now, new = time.monotonic(), totals()
        if earlier := [sample for sample in samples if now - sample[0] >= window_s]:
            then, old = earlier[-1]
            rates = [(b - a) / (now - then) for a, b in zip(old, new, strict=True)]
            if rates == [
                pytest.approx(rate, rel=rel, abs=0 if rate else slack) for rate in expected
            ]:
                errors = " ".join(
                    f"{a / b - 1:+.1%}" for a, b in zip(rates, expected, strict=True) if b
                )
                print(f"from {then - samples[0][0]:.1f} s for {window_s} s: {expected} {errors}")
                return
        samples.append((now, new))
    pytest.fail(f"the rates are {rates} and not {expected}")
