"""Child processes that cannot outlive their parent."""

import ctypes
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

Process = subprocess.Popen[bytes]

_PR_SET_PDEATHSIG = 1
_GRACE_S = 5.0
_INTERRUPTS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP


def unwind_on_signals() -> None:
    """Make each of them stop the children as Ctrl-C does, also where a shell had one ignored."""
    for number in _INTERRUPTS:
        signal.signal(number, signal.default_int_handler)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A private folder for sockets and logs. $TMPDIR may be too deep for a socket's path."""
    with tempfile.TemporaryDirectory(
        prefix="eih-", dir=None if len(tempfile.gettempdir()) < 40 else "/tmp"
    ) as name:
        yield Path(name)


@contextmanager
def child(
    command: Sequence[str],
    log: Path | None,
    environment: Mapping[str, str] | None = None,
    when_orphaned: int = signal.SIGTERM,
    *,
    stdin: int = subprocess.DEVNULL,
    stdout: int | None = None,
    grace_s: float = _GRACE_S,
) -> Iterator[Process]:
    """Run a command with its output in `log`, or else on our stderr.

    On the way out, stop it and all that it started.
    """
    prctl = getattr(ctypes.CDLL(None), "prctl", None)  # only Linux has it

    def prepare() -> None:
        if prctl:
            prctl(_PR_SET_PDEATHSIG, int(when_orphaned))
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)

    with ExitStack() as stack:
        # An interrupt in the midst of starting would lose a child that nobody then stops.
        usual = signal.pthread_sigmask(signal.SIG_BLOCK, _INTERRUPTS)
        try:
            with log.open("ab") if log else os.fdopen(os.dup(2), "wb") as output:
                process = subprocess.Popen(
                    command,
                    stdin=stdin,
                    stdout=output if stdout is None else stdout,
                    stderr=output,
                    env={**os.environ, **(environment or {})},
                    start_new_session=True,  # Ctrl-C goes to the parent, which stops us in order
                    preexec_fn=prepare,
                )
            stack.callback(_stop, process, grace_s)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, usual)
        yield process


def python_child(module: str, *args: object, log: Path) -> AbstractContextManager[Process]:
    """One of our own modules, which has nothing to undo and so is killed if we are."""
    # -P keeps a file in the user's folder from shadowing a module.
    command = [sys.executable, "-P", "-m", module, *map(str, args)]
    return child(command, log, when_orphaned=signal.SIGKILL)


def last_words(log: Path) -> str:
    """The end of a child's log, to close a message with."""
    lines = log.read_text(errors="replace").splitlines()[-5:]
    return "".join(["; the log ends:" * bool(lines), *(f"\n{line[:300]}" for line in lines)])


def _stop(process: Process, grace_s: float) -> None:
    try:
        _signal_group(process, signal.SIGTERM)
        _signal_group(process, signal.SIGCONT)
        with suppress(subprocess.TimeoutExpired):
            process.wait(grace_s)
    finally:
        _signal_group(process, signal.SIGKILL)
        process.wait()


def _signal_group(process: Process, number: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, number)
