"""CURVE keys: making them, reading them, and admitting only the listed ones."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.auth.certs import load_certificate
from zmq.utils import z85

from firmware_bridge.transport import Context, Socket


class KeyFileError(OSError):
    """A key file cannot be used. The text never holds a key."""


@dataclass(frozen=True)
class ClientKeys:
    """What a client needs, in Z85: the server's public key and its own secret one."""

    server_key: bytes
    secret_key: bytes = field(repr=False)

    @classmethod
    def load(cls, server_key: str | Path, secret_key: str | Path) -> "ClientKeys":
        return cls(read_public_key(Path(server_key)), read_secret_key(Path(secret_key)))

    def secure(self, socket: Socket) -> None:
        socket.curve_serverkey = self.server_key
        socket.curve_publickey = zmq.curve_public(self.secret_key)
        socket.curve_secretkey = self.secret_key


def create_keys(folder: Path, name: str) -> bytes:
    """Write NAME.key and NAME.key_secret as ZeroMQ certificates, and return the public key.

    pyzmq's own writer would leave the secret readable by all, and overwrite an old one.
    """
    public, secret = zmq.curve_keypair()
    certificate = f'metadata\ncurve\n    public-key = "{public.decode()}"\n'
    folder.mkdir(parents=True, exist_ok=True)
    for suffix, mode, text in (
        ("key_secret", 0o600, f'{certificate}    secret-key = "{secret.decode()}"\n'),
        ("key", 0o644, certificate),
    ):
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        with os.fdopen(os.open(folder / f"{name}.{suffix}", flags, mode), "w") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
    return public


def read_public_key(path: Path) -> bytes:
    return _read(path)[0]


def read_secret_key(path: Path) -> bytes:
    secret = _read(path)[1]
    if secret is None:
        raise KeyFileError(f"{path} holds no secret key; name the .key_secret file")
    return secret


def read_key_folder(folder: Path) -> dict[bytes, str]:
    """The public key of each NAME.key in `folder`, with its NAME."""
    if not folder.is_dir():
        raise KeyFileError(f"{folder} must be a folder of .key files")
    return {read_public_key(path): path.stem for path in sorted(folder.glob("*.key"))}


def _read(path: Path) -> tuple[bytes, bytes | None]:
    try:
        keys = load_certificate(path)
        if all(key is None or len(z85.decode(key)) == 32 for key in keys):
            return keys
    except OSError as error:
        raise KeyFileError(f"cannot read {path}: {error.strerror or 'no such file'}") from None
    except Exception:  # the decoder raises many kinds, and their text could quote the secret
        pass
    raise KeyFileError(f"{path} is not a ZeroMQ certificate with 40-character Z85 keys")


class Gatekeeper:
    """The ZAP handler of a context, without which a CURVE server admits every client.

    Poll `socket` in the owner's loop and call `answer` when it is readable.
    An admitted client's messages carry its Z85 public key as their "User-Id".
    """

    def __init__(self, context: Context) -> None:
        self.socket = context.socket(zmq.REP)
        self.socket.linger = 0
        self.socket.bind("inproc://zeromq.zap.01")
        self._allowed: dict[bytes, Mapping[bytes, object]] = {}

    def guard(
        self, server: Socket, domain: str, secret_key: bytes, allowed: Mapping[bytes, object]
    ) -> None:
        """Make `server`, not yet bound, admit only the keys in `allowed`, which may change."""
        self._allowed[domain.encode()] = allowed
        server.zap_domain = domain.encode()
        server.curve_server = True
        server.curve_secretkey = secret_key

    def answer(self) -> bytes | None:
        """Decide one handshake. Returns the public key if it was refused."""
        version, request, domain, _, _, mechanism, *credentials = self.socket.recv_multipart()
        key: bytes = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        admitted = key in self._allowed.get(domain, ())
        verdict = [b"200", b"OK", key] if admitted else [b"400", b"unknown key", b""]
        self.socket.send_multipart([version, request, *verdict, b""])
        return None if admitted else key
