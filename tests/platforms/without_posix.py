"""`eih`, on a Python that lacks what Windows's lacks: python -m tests.platforms.without_posix ARGS

This cannot show that Windows works. It shows that nothing is needed that Windows is known to lack.
"""

import os
import select
import signal
import socket
import stat
import sys

MODULES = "fcntl termios tty pty pwd grp resource syslog readline curses"
NAMES = {
    os: "getuid geteuid getgid fork killpg setsid nice pread pwrite fdatasync statvfs fstatvfs "
    "posix_fallocate posix_fadvise fchmod fchown chown eventfd pipe2 mkfifo sched_getaffinity "
    "sendfile splice writev readv uname getloadavg "
    "O_DIRECTORY O_NOFOLLOW O_NONBLOCK O_CLOEXEC O_NOCTTY O_TMPFILE O_DSYNC O_SYNC",
    signal: "SIGHUP SIGKILL SIGSTOP SIGCONT SIGALRM SIGUSR1 SIGUSR2 SIGWINCH SIGPIPE SIGQUIT "
    "pthread_sigmask",
    socket: "AF_UNIX TCP_USER_TIMEOUT MSG_DONTWAIT SO_REUSEPORT",
    select: "poll epoll",
}


def without_folders(call):
    def checked(*args, **options):
        if any(key.endswith("dir_fd") and value is not None for key, value in options.items()):
            raise NotImplementedError("dir_fd unavailable on this platform")
        if call.__name__ == "open" and os.path.isdir(args[0]):  # noqa: PTH112
            raise PermissionError(13, "Permission denied", args[0])
        return call(*args, **options)

    return checked


def select_sockets(readers, *rest, wait=select.select):
    for reader in readers:
        if not stat.S_ISSOCK(os.fstat(reader if type(reader) is int else reader.fileno()).st_mode):
            raise OSError(10038, "not a socket")
    return wait(readers, *rest)


def main():
    # The standard library knows each platform, and must go on seeing this one.
    import asyncio.unix_events
    import selectors
    import types

    asyncio.unix_events.socket = types.SimpleNamespace(**vars(socket))
    asyncio.unix_events.signal = types.SimpleNamespace(**vars(signal))
    asyncio.selector_events.socket = asyncio.unix_events.socket
    selectors.select = types.SimpleNamespace(**vars(select))
    pair, family = socket.socketpair, socket.AF_UNIX
    socket.socketpair = lambda: pair(family)

    sys.modules |= dict.fromkeys(MODULES.split())
    for module, names in NAMES.items():
        for name in names.split():
            vars(module).pop(name, None)
    for name in "open stat mkdir rename replace link unlink utime".split():  # noqa: SIM905
        setattr(os, name, without_folders(getattr(os, name)))
    os.supports_dir_fd = set()
    select.select = select_sockets

    from eih_agent.cli.main import main as eih

    return eih()


if __name__ == "__main__":
    sys.exit(main())
