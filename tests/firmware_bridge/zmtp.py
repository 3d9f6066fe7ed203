"""A peer written from ZMTP 3.1 (ZeroMQ RFC 37), for what libzmq cannot be made to do on cue."""

import socket


def greeting(mechanism=b"NULL"):
    return b"\xff" + bytes(8) + b"\x7f\x03\x01" + mechanism.ljust(20, b"\0") + bytes(32)


def frame(body, command=False):
    flags = 4 * command
    if len(body) < 256:
        return bytes([flags, len(body)]) + body
    return bytes([flags | 2]) + len(body).to_bytes(8) + body


READY = frame(b"\x05READY\x0bSocket-Type" + (6).to_bytes(4) + b"DEALER", command=True)
PING = frame(b"\x04PING\x00\x00", command=True)


def dial(endpoint):
    scheme, _, address = endpoint.partition("://")
    if scheme == "tcp":
        host, _, port = address.rpartition(":")
        return socket.create_connection((host.strip("[]"), int(port)), timeout=20)
    line = socket.socket(socket.AF_UNIX)
    line.settimeout(20)
    line.connect(address)
    return line


def join(endpoint):
    line = dial(endpoint)
    line.sendall(greeting() + READY)
    heard = b""
    while b"READY" not in heard:
        heard += line.recv(4096)
    return line


def hung_up_on(line):
    """Read until the other end closes. Fails by the socket's timeout if it never does."""
    try:
        while line.recv(1 << 16):
            pass
    except ConnectionError:
        pass
    return True
