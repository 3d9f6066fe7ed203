"""`eih`, denied what Windows lacks: python -m tests.platforms.without_posix ARGS

This cannot show that Windows works. It shows that nothing is needed that Windows is known to lack.
"""

import builtins
import os
import select
import signal
import socket
import stat
import sys
import types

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


def as_on_windows(module):
    names = {
        name: value for name, value in vars(module).items() if name not in NAMES[module].split()
    }
    if module is os:
        for name in ("open", "stat", "mkdir", "rename", "replace", "link", "unlink", "utime"):
            names[name] = without_folders(names[name])
        names["supports_dir_fd"] = set()
    if module is select:
        names["select"] = select_sockets
    copy = types.ModuleType(module.__name__)
    vars(copy).update(names)
    return copy


def main():
    """Only our own code is denied. Libraries know each platform, and must see the true one."""
    copies, plain = {module: as_on_windows(module) for module in NAMES}, builtins.__import__

    def restricted(name, importer=None, *rest, **options):
        module = plain(name, importer, *rest, **options)
        if not (importer or {}).get("__name__", "").startswith(("eih_agent", "firmware_bridge")):
            return module
        if name in MODULES.split():
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        return copies.get(module, module)

    builtins.__import__ = restricted
    from eih_agent.cli.main import main as eih

    return eih()


if __name__ == "__main__":
    sys.exit(main())
