"""One request and its answer, over a link that delays, loses and dies without a word.

| Event                                   | The connection                                   |
|-----------------------------------------|--------------------------------------------------|
| a handshake succeeds                    | sends the request, for the first time or again   |
| nothing comes back for `patience_s`     | is replaced, and the next gets twice as long     |
| an answer to an earlier request comes   | drops it                                         |
| the hub refuses the key                 | gives up at once                                 |
"""

import math
import time
import zlib
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from eih_agent.errors import Refusal
from eih_agent.ground import wire
from eih_agent.ground.wire import Message
from firmware_bridge import transport
from firmware_bridge.keys import ClientKeys
from firmware_bridge.protocol import ProtocolError

_EVENTS = (
    zmq.EVENT_CONNECTED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_MOST_PATIENCE_S = 120.0
# TCP, IP and CURVE headers of a request, its answer and the acknowledgement of that.
_OVERHEAD_BYTES = 3 * 52 + 35 + 42


class NoAnswer(Refusal):
    """The hub did not answer in time."""


class Connection:
    def __init__(self, endpoint: str, keys: ClientKeys, patience_s: float) -> None:
        self.sends = 0
        self.sent_at = -math.inf  # on time.monotonic(); no answer is older than this
        self.wire_bytes = 0  # an estimate, both ways
        self._endpoint = endpoint
        self._keys = keys
        self._patience_s = patience_s
        self._context: transport.Context = zmq.Context()
        self._sockets: tuple[transport.Socket, transport.Socket] | None = None
        self._secured = False
        self._reached = False
        self._number = 0
        self._base = b""

    def close(self) -> None:
        self._hang_up()
        self._context.destroy(0)

    def ask(self, request: Message, give_up_at: float, follows: bool = False) -> Message:
        """With `follows`, the answer may be deflated against the last one asked for that way."""
        self._number += 1
        request = request | {"n": self._number}
        if follows:
            request["base"] = zlib.crc32(self._base)
        frame = wire.deflate(wire.pack(request))
        patience_s = self._patience_s
        while (started := time.monotonic()) < give_up_at:
            if (answer := self._attempt(frame, patience_s, give_up_at, follows)) is not None:
                return answer
            self._hang_up()
            if time.monotonic() - started >= patience_s:
                patience_s = min(2 * patience_s, _MOST_PATIENCE_S)
        hint = "check that it is running, and the link"
        if self._reached:
            hint = "something there takes connections, so check the link and station.hub_key"
        raise NoAnswer(f"no answer from the hub at {self._endpoint}; {hint}")

    def _attempt(self, frame: bytes, wait_s: float, latest: float, follows: bool) -> Message | None:
        socket, monitor = self._sockets or self._dial()
        poller = zmq.Poller()
        poller.register(socket, zmq.POLLIN)
        poller.register(monitor, zmq.POLLIN)
        until, owed = time.monotonic() + wait_s, True
        while (now := time.monotonic()) < min(until, latest):
            if owed and self._secured and not monitor.poll(0):
                with suppress(zmq.Again):  # it has just closed, as the monitor will say
                    socket.send(frame, zmq.NOBLOCK)
                self.sends += 1
                self.wire_bytes += len(frame) + _OVERHEAD_BYTES
                self.sent_at, until, owed = now, now + wait_s, False
            ready = dict(poller.poll(math.ceil((min(until, latest) - now) * 1000)))
            if socket in ready and (answer := self._read(socket.recv(), follows)):
                return answer
            if monitor in ready:
                event = recv_monitor_message(monitor)["event"]
                if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                    self._hang_up()
                    raise Refusal("the hub refused this key: it is unknown there, or revoked")
                if self._secured:  # and now lost: a new socket holds no copy of the request
                    return None
                self._secured = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
                self._reached = not self._secured
        return None

    def _read(self, frame: bytes, follows: bool) -> Message | None:
        self.wire_bytes += len(frame)
        try:
            plain = wire.inflate(frame, self._base)
            answer = wire.unpack(plain)
        except ProtocolError as error:
            self._base = b""
            raise Refusal(f"cannot read the hub's answer: {error}") from None
        if answer.pop("n", None) not in (self._number, None):  # None: it could not read ours
            return None
        if follows:
            self._base = plain
        return answer

    def _dial(self) -> tuple[transport.Socket, transport.Socket]:
        socket = transport.open_socket(self._context, zmq.DEALER)
        socket.heartbeat_ivl = 0  # unanswered requests find a dead link, at no cost in traffic
        self._keys.secure(socket)
        address = f"inproc://monitor-{time.monotonic_ns()}"
        self._sockets = socket, socket.get_monitor_socket(_EVENTS, address)
        transport.connect(socket, self._endpoint)
        return self._sockets

    def _hang_up(self) -> None:
        if self._sockets:
            self._sockets[0].disable_monitor()
            for socket in self._sockets:
                socket.close(0)
        self._sockets, self._secured = None, False
