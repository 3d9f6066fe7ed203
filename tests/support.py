"""Helpers for tests that start real processes."""

import subprocess
import sys
import time
from contextlib import contextmanager

EIH = [sys.executable, "-m", "eih_agent"]


def eih(*args, timeout=60, **options):
    """Run one `eih` command to its end."""
    command = [*EIH, *map(str, args)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


@contextmanager
def running(*args, prefix=(), **options):
    """An `eih` command in the background, ended on the way out."""
    with subprocess.Popen([*prefix, *EIH, *map(str, args)], text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, timeout=20):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s"
        time.sleep(0.01)
    return value
