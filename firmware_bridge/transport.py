"""ZeroMQ sockets as the hub uses them: bounded, self-healing, and encrypted beyond loopback."""

import errno
import fcntl
import ipaddress
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import zmq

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
    host = address.rpartition(":")[0].strip("[]")
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def open_socket(context: Context, kind: int, queue: int = 32) -> Socket:
    """A socket that queues at most `queue` messages a peer and never delays a shutdown."""
    socket = context.socket(kind)
    socket.linger = 0
    socket.sndhwm = socket.rcvhwm = queue
    # libzmq hangs up without a word; the slack lets a near miss get an error that names the limit.
    socket.maxmsgsize = MAX_MESSAGE_BYTES + (64 << 10)
    # A peer that loses power never closes its connection.
    socket.heartbeat_ivl = 5_000
    socket.heartbeat_timeout = 15_000
    return socket


def connect(socket: Socket, endpoint: str) -> None:
    _prepare(socket, endpoint)
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise _unusable(endpoint, error) from None


@contextmanager
def listening(socket: Socket, endpoint: str, holder: str = "agent") -> Iterator[None]:
    """Bind `socket`, unless another `holder` has the endpoint."""
    _prepare(socket, endpoint)
    taken = EndpointError(f"another {holder} already holds {endpoint}; stop it or choose another")
    with ExitStack() as stack:
        if endpoint.startswith("ipc://") and not endpoint.startswith("ipc://@"):
            # libzmq deletes whatever is at the path, be it a live socket or somebody's file.
            path = Path(endpoint.removeprefix("ipc://"))
            with suppress(FileNotFoundError):
                if not stat.S_ISSOCK(path.lstat().st_mode):
                    raise EndpointError(f"{path} exists and is not a socket; choose another path")
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(Path(f"{path}.lock").open("a"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise taken from None
        try:
            socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            raise taken if error.errno == errno.EADDRINUSE else _unusable(endpoint, error) from None
        yield


def _prepare(socket: Socket, endpoint: str) -> None:
    if not endpoint.startswith(("ipc://", "tcp://", "inproc://")):
        raise EndpointError(f"{endpoint!r} must look like ipc:///path or tcp://host:port")
    if not is_local(endpoint) and socket.mechanism != zmq.CURVE:
        raise EndpointError(f"{endpoint} reaches beyond this machine, so it needs CURVE keys")
    socket.ipv6 = "[" in endpoint


def _unusable(endpoint: str, error: zmq.ZMQError) -> EndpointError:
    return EndpointError(f"cannot use {endpoint}: {error.strerror}")
