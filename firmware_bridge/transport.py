"""ZeroMQ sockets as the hub uses them: bounded, self-healing, and encrypted beyond loopback."""

import errno
import ipaddress
import os
import secrets
import socket as sockets
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import zmq

from firmware_bridge import addresses
from firmware_bridge.acceptor import Acceptor
from firmware_bridge.protocol.limits import MAX_MESSAGE_BYTES

Context = zmq.Context[zmq.Socket[bytes]]
Socket = zmq.Socket[bytes]

_SERVICE_FOLDER = Path("/run/eih")


class EndpointError(OSError):
    """An endpoint cannot be used. The text says why."""


def default_endpoint() -> str:
    """$EIH_ENDPOINT, else the service's socket, else one in a folder private to this user."""
    if chosen := os.environ.get("EIH_ENDPOINT"):
        return chosen
    if _SERVICE_FOLDER.is_dir():
        return f"ipc://{_SERVICE_FOLDER}/units.sock"
    folder = Path(tempfile.gettempdir(), f"eih-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise EndpointError(f"{folder} belongs to another user; set an endpoint of your own")
    return f"ipc://{folder}/units.sock"


def is_local(endpoint: str) -> bool:
    """Whether traffic on `endpoint` stays on this machine, and so may go unencrypted."""
    scheme, _, address = endpoint.partition("://")
    if scheme != "tcp":
        return scheme in ("ipc", "inproc")
    host, _ = addresses.host_and_port(address)
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def open_socket(context: Context, kind: int, queue: int = 32, dead_after_s: int = 120) -> Socket:
    """A socket that queues at most `queue` messages a peer and never delays a shutdown.

    A peer that loses power never closes its connection, so TCP gives it up after `dead_after_s`
    of silence. ZMTP's heartbeats must stay off: they can abort the process (libzmq #4364).
    """
    socket = context.socket(kind)
    socket.linger = 0
    socket.sndhwm = socket.rcvhwm = queue
    # libzmq hangs up without a word; the slack lets a near miss get an error that names the limit.
    socket.maxmsgsize = MAX_MESSAGE_BYTES + (64 << 10)
    socket.tcp_keepalive, socket.tcp_keepalive_cnt = 1, 3
    socket.tcp_keepalive_idle = max(1, dead_after_s // 2)
    socket.tcp_keepalive_intvl = max(1, dead_after_s // 6)
    socket.tcp_maxrt = dead_after_s * 1000
    return socket


def connect(socket: Socket, endpoint: str) -> None:
    _check(socket, endpoint)
    if endpoint.startswith("tcp://"):
        socket.ipv6 = addresses.needs_ipv6(addresses.host_and_port(endpoint)[0])
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise EndpointError(f"cannot use {endpoint}: {error.strerror}") from None


@contextmanager
def listening(socket: Socket, endpoint: str, holder: str = "agent") -> Iterator[Acceptor]:
    """Let callers at `endpoint` reach `socket`, unless another `holder` has the endpoint.

    Ask the acceptor for the endpoint as bound. The socket's own is private to this process.
    """
    _check(socket, endpoint)
    with ExitStack() as stack:
        try:
            if endpoint.startswith("tcp://"):
                listener = stack.enter_context(addresses.tcp_listener(endpoint))
                endpoint = addresses.bound_endpoint(listener)
                _copy_tcp_options(socket, listener)
            else:
                listener = _ipc_listener(endpoint, stack)
            dial = _bind_privately(socket)
        except EndpointError:
            raise
        except (OSError, zmq.ZMQError) as error:
            if error.errno in (errno.EADDRINUSE, errno.EWOULDBLOCK):
                why = f"another {holder} already holds {endpoint}; stop it or choose another"
                raise EndpointError(why) from None
            raise EndpointError(f"cannot use {endpoint}: {error.strerror or error}") from None
        _allow_more_files()
        acceptor = Acceptor(listener, endpoint, dial, keyed=socket.mechanism == zmq.CURVE)
        stack.callback(acceptor.close)
        yield acceptor


def _check(socket: Socket, endpoint: str) -> None:
    if not endpoint.startswith(("ipc://", "tcp://", "inproc://")):
        raise EndpointError(f"{endpoint!r} must look like ipc:///path or tcp://host:port")
    if not is_local(endpoint) and socket.mechanism != zmq.CURVE:
        raise EndpointError(f"{endpoint} reaches beyond this machine, so it needs CURVE keys")


def _ipc_listener(endpoint: str, stack: ExitStack) -> sockets.socket:
    if not endpoint.startswith("ipc://") or not hasattr(sockets, "AF_UNIX"):
        raise EndpointError(f"no other process could reach {endpoint} here; use tcp://host:port")
    address = endpoint.removeprefix("ipc://")
    if address.startswith("@"):
        address = f"\0{address[1:]}"
    else:
        import fcntl  # here, since Windows has none

        path = Path(address)
        with suppress(FileNotFoundError):
            if not stat.S_ISSOCK(path.lstat().st_mode):
                raise EndpointError(f"{path} exists and is not a socket; choose another path")
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = stack.enter_context(Path(f"{path}.lock").open("a"))  # noqa: SIM115
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        path.unlink(missing_ok=True)
    listener = stack.enter_context(sockets.socket(sockets.AF_UNIX))
    listener.bind(address)
    listener.listen()
    return listener


def _copy_tcp_options(socket: Socket, listener: sockets.socket) -> None:
    """Accepted connections inherit them. Not every system has every one."""
    listener.setsockopt(sockets.SOL_SOCKET, sockets.SO_KEEPALIVE, 1)
    for name, value in {
        "TCP_NODELAY": 1,
        "TCP_KEEPIDLE": socket.tcp_keepalive_idle,
        "TCP_KEEPINTVL": socket.tcp_keepalive_intvl,
        "TCP_KEEPCNT": socket.tcp_keepalive_cnt,
        "TCP_USER_TIMEOUT": socket.tcp_maxrt,
    }.items():
        with suppress(AttributeError, OSError):
            listener.setsockopt(sockets.IPPROTO_TCP, getattr(sockets, name), int(value))


def _bind_privately(socket: Socket) -> Callable[[], sockets.socket]:
    """Bind `socket` for the acceptor alone, and return how to connect to it."""
    address: str | tuple[str, int]
    if sys.platform == "linux" and hasattr(sockets, "AF_UNIX"):
        name = f"eih-{secrets.token_hex(16)}"
        socket.set(zmq.IPC_FILTER_UID, os.geteuid())  # an abstract name has no file's permissions
        socket.bind(f"ipc://@{name}")
        family, address = sockets.AF_UNIX, f"\0{name}"
    else:
        socket.bind("tcp://127.0.0.1:*")
        port = addresses.host_and_port(socket.get_string(zmq.LAST_ENDPOINT))[1]
        family, address = sockets.AF_INET, ("127.0.0.1", int(port))

    def dial() -> sockets.socket:
        line = sockets.socket(family)
        try:
            line.connect(address)
        except OSError:
            line.close()
            raise
        if family == sockets.AF_INET:
            line.setsockopt(sockets.IPPROTO_TCP, sockets.TCP_NODELAY, 1)
        return line

    return dial


def _allow_more_files() -> None:
    """A connection takes three descriptors, and the usual soft limit is 1,024."""
    with suppress(ImportError, OSError, ValueError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 16_384)), hard))
