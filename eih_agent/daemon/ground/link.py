"""The hub's end of the ground link: frames in, answers out, and the key checked on each.

The hub only ever answers. So a slow viewer asks seldom, gets the newest, and builds no queue.
"""

import time
import zlib
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import partial

import zmq

from eih_agent.daemon.ground.caller import calling
from eih_agent.daemon.ground.roles import Holder
from eih_agent.daemon.log import located
from eih_agent.errors import InputError, Refusal
from eih_agent.ground import wire
from eih_agent.ground.wire import Message
from eih_agent.settings.ground import Ground
from firmware_bridge import transport
from firmware_bridge.acceptor import Acceptor
from firmware_bridge.keys import ClientKeys, Gatekeeper, read_public_key, read_secret_key
from firmware_bridge.protocol import ProtocolError
from firmware_bridge.throttle import ThrottledLog

Reply = Callable[[Message], None]

_LONGEST_DRAIN_S = 0.02
_BASES_KEPT = 32
_BASE_BYTES = 32 << 10  # deflate looks no further back


class Declined(Refusal):
    """A refusal whose `code` tells the client what to do next."""

    def __init__(self, code: str, reason: str) -> None:
        super().__init__(reason)
        self.code = code


def refusal(error: Exception) -> Message:
    wrong = isinstance(error, InputError | ProtocolError)
    code = error.code if isinstance(error, Declined) else "invalid" if wrong else "refused"
    return {"error": code, "reason": str(error)[:1000].encode(errors="replace").decode()}


def ground_socket(
    stack: ExitStack, gatekeeper: Gatekeeper, settings: Ground, admitted: Mapping[bytes, Holder]
) -> tuple[transport.Socket, list[Acceptor]]:
    """The socket that stations reach directly, or through the hub's call to the centre."""
    acceptors = []
    socket = transport.open_socket(gatekeeper.socket.context, zmq.ROUTER, queue=4)
    secret_key = read_secret_key(settings.secret_key)
    gatekeeper.guard(socket, "ground", secret_key, admitted)
    if settings.endpoint:
        acceptors.append(stack.enter_context(transport.listening(socket, settings.endpoint)))
    if settings.centre and settings.centre_key:
        keys = ClientKeys(read_public_key(settings.centre_key), secret_key)
        stack.enter_context(calling(socket, settings.centre, keys))
    return socket, acceptors


class GroundLink:
    def __init__(
        self,
        socket: transport.Socket,
        admitted: Mapping[bytes, Holder],
        serve: Callable[[Message, Holder, Reply], None],
        counts: Counter[str],
        log: ThrottledLog,
    ) -> None:
        self._socket = socket
        self._admitted = admitted
        self._serve = serve
        self._counts = counts
        self._log = log
        self._bases: dict[int, bytes] = {}  # recent answers, by their checksums

    def drain(self) -> None:
        stop = time.monotonic() + _LONGEST_DRAIN_S
        while time.monotonic() < stop:
            try:
                address, *frames = self._socket.recv_multipart(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                return
            self._take(address.bytes, frames)

    def _take(self, address: bytes, frames: list[zmq.Frame]) -> None:
        reply = partial(self._send, address, None, None)
        try:
            holder = self._admitted.get(str(frames[0].get("User-Id")).encode())
            if holder is None:
                raise Declined("revoked", "this key has been revoked")
            if len(frames) != 1:
                raise ProtocolError("a message must be one frame")
            request = wire.unpack(wire.inflate(frames[0].bytes))
            number, base = _whole(request.pop("n", None)), _whole(request.pop("base", None))
            reply = partial(self._send, address, number, base)
            self._serve(request, holder, reply)
        except (InputError, ProtocolError, Refusal) as error:
            reply(refusal(error))
        except Exception as error:  # a fault of ours must not take the schedules down with it
            self._counts["failed_ground_requests"] += 1
            self._log.warning("ground_request_failed", error=located(error))
            reply(refusal(Refusal(f"the hub failed on this request: {error!r}")))

    def _send(self, address: bytes, number: int | None, base: int | None, answer: Message) -> None:
        if answer.get("error") not in (None, "busy", "restarted"):
            self._counts["ground_refusals"] += 1
            self._log.warning("ground_refused", reason=answer["reason"])
        try:
            plain = wire.pack(answer | {"n": number})
            frame = wire.deflate(plain, b"" if base is None else self._bases.pop(base, b""))
        except ProtocolError as error:
            plain = frame = wire.pack(refusal(Refusal(f"cannot answer: {error}")) | {"n": number})
        if base is not None and len(plain) <= _BASE_BYTES:
            self._bases[zlib.crc32(plain)] = plain
            if len(self._bases) > _BASES_KEPT:
                del self._bases[next(iter(self._bases))]
        with suppress(zmq.Again):
            self._socket.send_multipart((address, frame), zmq.NOBLOCK)


def _whole(value: object) -> int | None:
    return value if type(value) is int else None
