"""Network namespaces and veths for root tests. Nothing here touches the machine's own links."""

import itertools
import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

_numbers = itertools.count()


def need(*tools):
    """Skip the test unless these programs are installed."""
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"needs {' and '.join(missing)}")


class Namespace:
    def __init__(self, name):
        self.name = name

    def command(self, *words):
        """The argument list that runs `words` in here, as the same process."""
        return ["ip", "netns", "exec", self.name, *map(str, words)]

    def run(self, line):
        """The output of a command line, which is split at spaces and must succeed."""
        done = subprocess.run(
            self.command(*line.split()), capture_output=True, text=True, timeout=30
        )
        assert done.returncode == 0, f"{line}: {done.stderr}"
        return done.stdout


@contextmanager
def namespace():
    """A new namespace with its loopback up. Its links go with it."""
    need("ip")
    name = f"eih-{os.getpid()}-{next(_numbers)}"
    made = subprocess.run(["ip", "netns", "add", name], capture_output=True, text=True)
    if made.returncode:
        pytest.skip(f"cannot make a network namespace: {made.stderr.strip()}")
    try:
        space = Namespace(name)
        space.run("ip link set lo up")
        yield space
    finally:
        subprocess.run(["ip", "netns", "delete", name], check=True)


def veth(name, *ends):
    """Join two (namespace, "address/prefix") ends by a link called `name` at both."""
    (near, _), (far, _) = ends
    near.run(f"ip link add {name} type veth peer name {name} netns {far.name}")
    for space, address in ends:
        space.run(f"ip address add {address} dev {name}" + " nodad" * (":" in address))
        space.run(f"ip link set {name} up")
