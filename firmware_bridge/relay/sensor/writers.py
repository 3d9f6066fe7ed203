"""Whether some program still has a file open for writing. Only Linux can tell."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def closed(path: Path) -> Iterator[bool]:
    """Yields whether nobody writes to it. Where a lease can be had, nobody begins meanwhile."""
    with ExitStack() as stack:
        try:
            import fcntl

            descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
            stack.callback(os.close, descriptor)
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # SIGIO would end us
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            free = True
        except BlockingIOError:
            free = False
        except (ImportError, AttributeError, OSError):  # another's file, or no leases here
            free = sys.platform != "linux" or not _seen_open(path)
        yield free


def _seen_open(path: Path) -> bool:
    """Among the processes that we may look at."""
    target = path.resolve()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            for link in (process / "fd").iterdir():
                with suppress(OSError):
                    if link.readlink() == target and link.lstat().st_mode & 0o200:
                        return True
    return False
