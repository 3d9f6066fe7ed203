"""The shipped C code as a process, and a pseudo-terminal between it and a driver."""

import functools
import os
import select
import subprocess
import tempfile
import threading
import time
import tty
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

from tests.namespaces import need

_STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wshadow"]
_SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


@functools.cache
def _built():
    folder = tempfile.TemporaryDirectory()  # the cache keeps it until the tests end
    program = Path(folder.name, "firmware")
    shipped = files("firmware_bridge.drivers.serial")
    sources = [Path(__file__).with_suffix(".c"), shipped / "eih_link.c"]
    command = ["cc", *_STRICT, f"-I{shipped}", *sources, "-o", program]
    if (
        subprocess.run([*command, *_SANITIZERS], capture_output=True).returncode
        or subprocess.run([program], input=b"", capture_output=True).returncode
    ):
        subprocess.run(command, check=True)
    return program, folder


class Firmware:
    def __init__(self, process):
        self._process = process
        self._lock = threading.Lock()
        self.shares = {}  # node: (bandwidth_hz, access_bps, max_bandwidth_hz, lend_rank)
        self.changes = []  # (node, bandwidth_hz), or "release"

    def do(self, *words):
        """The bytes that the firmware sends in answer to a command."""
        sent = b""
        with self._lock:
            print(*words, file=self._process.stdin, flush=True)
            if words[0] == "boot":
                self.shares, self.changes = {}, []
            while (line := self._process.stdout.readline().split()) != ["."]:
                assert line, "the firmware crashed"
                if line[0] == "write":
                    sent += bytes.fromhex(line[1])
                elif line[0] == "share":
                    node, *share = map(int, line[1:])
                    self.shares = self.shares | {node: tuple(share)}
                    self.changes.append((node, share[0]))
                else:
                    self.shares = {}
                    self.changes.append("release")
        return sent

    def receive(self, data):
        return self.do("receive", data.hex()) if data else b""

    def bandwidths(self):
        return {node: share[0] for node, share in self.shares.items() if any(share)}


@contextmanager
def firmware():
    need("cc")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([_built()[0]], text=True, **pipes) as process:
        made = Firmware(process)
        made.do("boot", 0)
        yield made
    assert process.returncode == 0


class Cable:
    """Plugs a firmware in at `path`. `up` and `down` may spoil what goes to and from the hub."""

    def __init__(self, radio, path):
        self.up = self.down = lambda data: data
        self._radio, self._path = radio, path
        self._thread = None

    def plug(self):
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        os.set_blocking(self._ours, False)
        self._path.symlink_to(os.ttyname(self._theirs))
        self._pulled = threading.Event()
        self._thread = threading.Thread(target=self._carry)
        self._thread.start()

    def unplug(self):
        if self._thread:
            self._pulled.set()
            self._thread.join()
            self._thread = None
            self._path.unlink()
            os.close(self._ours)
            os.close(self._theirs)

    def do(self, *words):
        self._send(self._radio.do(*words))

    def _send(self, data):
        if data:
            os.write(self._ours, self.up(data))

    def _carry(self):
        while not self._pulled.is_set():
            readable = select.select([self._ours], [], [], 0.02)[0]
            self.do("tick", int(time.monotonic() * 1000) % 2**32)
            if readable:
                self._send(self._radio.receive(self.down(os.read(self._ours, 4096))))
