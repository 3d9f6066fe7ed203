"""TCP endpoints in both families of IP: the one to call by, and the sockets to listen on."""

import ipaddress
import socket
import threading
from contextlib import suppress

import zmq

_FIRST_LOOKUP_S = 3.0
_has_ipv4: dict[str, bool] = {}  # by host name, as last looked up


def host_and_port(endpoint: str) -> tuple[str, str]:
    host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
    return host.strip("[]"), port


def as_called(endpoint: str) -> str:
    """How to reach, from this machine, what listens at `endpoint`."""
    host, port = host_and_port(endpoint)
    near = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host)
    return f"tcp://{near}:{port}" if near and endpoint.startswith("tcp://") else endpoint


def needs_ipv6(host: str) -> bool:
    """The IPV6 option for calling `host`.

    libzmq tries one address: with the option a name's IPv6 address if it has any, and without it
    only IPv4. So it is off where IPv4 is known to be routed. Only the first lookup is waited for.
    """
    with suppress(ValueError):
        return ipaddress.ip_address(host).version == 6
    first = host not in _has_ipv4
    _has_ipv4.setdefault(host, False)
    lookup = threading.Thread(target=_look_up, args=(host,), daemon=True)
    lookup.start()
    lookup.join(_FIRST_LOOKUP_S if first else 0)
    return not _has_ipv4[host]


def _look_up(host: str) -> None:
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.connect((host, 9))  # finds an address and a route, and sends nothing
        _has_ipv4[host] = True
    except (OSError, UnicodeError, TypeError):
        _has_ipv4[host] = False


def tcp_listener(endpoint: str) -> socket.socket:
    """Listen at an address, a name or an interface, or with `*` at all of both families."""
    host, port = host_and_port(endpoint)
    if port != "*" and not (port.isascii() and port.isdigit() and int(port) < 1 << 16):
        raise OSError(0, "the port must be a number below 65536, or *")
    number = 0 if port == "*" else int(port)
    if host in ("*", "::") and socket.has_dualstack_ipv6():
        return socket.create_server(("", number), family=socket.AF_INET6, dualstack_ipv6=True)
    if host == "*":
        return socket.create_server(("", number))
    with suppress(OSError, UnicodeError):
        socket.if_nametoindex(host)
        host = _address_of_interface(host)
    try:
        found = socket.getaddrinfo(host, number, type=socket.SOCK_STREAM)
    except UnicodeError:
        raise OSError(0, "that is no host name") from None
    family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return socket.create_server(address, family=family)


def plain_call(endpoint: str, timeout_s: float) -> socket.socket:
    """A connection to a ZeroMQ endpoint, without ZeroMQ."""
    if endpoint.startswith("tcp://"):
        host, port = host_and_port(endpoint)
        return socket.create_connection((host, int(port)), timeout_s)
    line = socket.socket(socket.AF_UNIX)
    try:
        line.settimeout(timeout_s)
        path = endpoint.removeprefix("ipc://")
        line.connect(f"\0{path[1:]}" if path.startswith("@") else path)
    except OSError:
        line.close()
        raise
    return line


def bound_endpoint(listener: socket.socket) -> str:
    host, port, *_ = listener.getsockname()
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


def _address_of_interface(name: str) -> str:
    """libzmq can look this up, and the standard library cannot."""
    with zmq.Context() as context, context.socket(zmq.PAIR) as probe:
        try:
            probe.bind(f"tcp://{name}:*")
        except zmq.ZMQError as error:
            raise OSError(error.errno, error.strerror) from None
        return host_and_port(probe.get_string(zmq.LAST_ENDPOINT))[0]
