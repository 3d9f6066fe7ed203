"""Child processes that cannot outlive their parent."""

import ctypes
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

_PR_SET_PDEATHSIG = 1


@contextmanager
def python_child(
    module: str, *args: object, log: Path, pass_fds: Sequence[int] = ()
) -> Iterator["subprocess.Popen[bytes]"]:
    """Run a module with its output in `log`, and stop it on the way out."""
    prctl = getattr(ctypes.CDLL(None), "prctl", None)  # only Linux has it
    with log.open("ab") as output:
        process = subprocess.Popen(
            # -P keeps a file in the user's folder from shadowing a module.
            [sys.executable, "-P", "-m", module, *map(str, args)],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            pass_fds=pass_fds,
            start_new_session=True,  # Ctrl-C goes to the parent, which then stops us in order
            preexec_fn=prctl and (lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)),
        )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(2)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
