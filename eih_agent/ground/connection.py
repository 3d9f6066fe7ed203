"""One request and its answer, over a link that delays, loses and dies without a word.

| Event                                   | The connection                                   |
|-----------------------------------------|--------------------------------------------------|
| a handshake succeeds                    | sends the request, for the first time or again   |
| nothing comes back for `patience_s`     | is replaced, and the next gets twice as long     |
| an answer to an earlier request comes   | drops it                                         |
| the hub or the centre refuses the key   | gives up at once                                 |
"""

import math
import time
import zlib
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass
from socket import IPPROTO_TCP, TCP_NODELAY, create_server

import zmq
from zmq.utils.monitor import recv_monitor_message

from eih_agent.errors import Refusal
from eih_agent.ground import wire
from eih_agent.ground.tunnel import Frame, KeyRefused, Kind, Tunnel, TunnelLost, wait_for
from eih_agent.ground.wire import Message
from eih_agent.settings.ground import Station
from firmware_bridge import transport
from firmware_bridge.keys import ClientKeys, read_public_key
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
_TUNNEL_OVERHEAD_BYTES = 2 * 48
_REDIAL_PAUSE_S = 0.5  # the centre turns a call away at once when its hub is out of reach
_FIRST_HINT = "check that it is running, and the link"
_WRONG_KEY_HINT = "something there takes connections, so check the link and station.hub_key"


class NoAnswer(Refusal):
    """The hub did not answer in time."""


@dataclass(frozen=True)
class CentreKeys(ClientKeys):
    """A station's keys for a hub that it reaches through the centre."""

    centre_key: bytes


def station_keys(station: Station) -> ClientKeys:
    keys = ClientKeys.load(station.hub_key, station.secret_key)
    if station.centre_key is None:
        return keys
    return CentreKeys(keys.server_key, keys.secret_key, read_public_key(station.centre_key))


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
        self._tunnel: Tunnel | None = None
        self._secured = False
        self._hint = ""  # at why there is no answer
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
        patience_s, self._hint = self._patience_s, _FIRST_HINT
        while (started := time.monotonic()) < give_up_at:
            if (answer := self._attempt(frame, patience_s, give_up_at, follows)) is not None:
                return answer
            self._hang_up()
            if time.monotonic() - started >= patience_s:
                patience_s = min(2 * patience_s, _MOST_PATIENCE_S)
            elif isinstance(self._keys, CentreKeys):
                time.sleep(max(0, min(started + _REDIAL_PAUSE_S, give_up_at) - time.monotonic()))
        way = "through the centre at" if isinstance(self._keys, CentreKeys) else "at"
        raise NoAnswer(f"no answer from the hub {way} {self._endpoint}; {self._hint}")

    def _attempt(self, frame: bytes, wait_s: float, latest: float, follows: bool) -> Message | None:
        socket, monitor = self._sockets or self._dial()
        until, owed = time.monotonic() + wait_s, True
        while (now := time.monotonic()) < min(until, latest):
            if owed and self._secured and not monitor.poll(0):
                with suppress(zmq.Again):  # it has just closed, as the monitor will say
                    socket.send(frame, zmq.NOBLOCK)
                self.sends += 1
                self.wire_bytes += len(frame) + _OVERHEAD_BYTES
                self.wire_bytes += _TUNNEL_OVERHEAD_BYTES if self._tunnel else 0
                self.sent_at, until, owed = now, now + wait_s, False
            carried = self._tunnel.sources() if self._tunnel else []
            ready = wait_for([socket, monitor, *carried], min(until, latest) - now)
            if socket in ready and (answer := self._read(socket.recv(), follows)):
                return answer
            if monitor in ready:
                event = recv_monitor_message(monitor)["event"]
                if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                    self._hang_up()
                    raise Refusal("the hub refused this key: it is unknown there, or revoked")
                if self._secured:  # and now lost: a new socket holds no copy of the request
                    return None
                if self._tunnel and event == zmq.EVENT_DISCONNECTED:
                    return None
                self._secured = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
                if not self._tunnel:
                    self._hint = "check the link" if self._secured else _WRONG_KEY_HINT
            if self._tunnel and not self._carry(self._tunnel, ready):
                return None
        return None

    def _carry(self, tunnel: Tunnel, ready: Container[object]) -> bool:
        """Whether the tunnel still stands."""
        try:
            frames = tunnel.carry(ready)
        except KeyRefused as error:
            self._hang_up()
            raise Refusal(str(error)) from None
        except TunnelLost as error:
            self._hint = str(error)
            return False
        if tunnel.secured and self._hint == _FIRST_HINT:
            self._hint = "the centre answers, so check the hub and its satellite link"
        for frame in frames:
            if frame.kind is Kind.CLOSE:
                self._hint = frame.data.decode(errors="replace")
        return True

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
        self._keys.secure(socket)
        address = f"inproc://monitor-{time.monotonic_ns()}"
        self._sockets = socket, socket.get_monitor_socket(_EVENTS, address)
        if isinstance(self._keys, CentreKeys):
            self._dial_centre(socket, self._keys)
        else:
            transport.connect(socket, self._endpoint)
        return self._sockets

    def _dial_centre(self, socket: transport.Socket, keys: CentreKeys) -> None:
        """Lead `socket` into a tunnel, by way of loopback."""
        outer_keys = ClientKeys(keys.centre_key, keys.secret_key)
        self._tunnel = Tunnel(self._context, self._endpoint, outer_keys)
        self._tunnel.send(Frame(Kind.OPEN, 0, keys.server_key))
        with create_server(("127.0.0.1", 0)) as entrance:
            entrance.settimeout(_MOST_PATIENCE_S)
            transport.connect(socket, f"tcp://127.0.0.1:{entrance.getsockname()[1]}")
            end = entrance.accept()[0]
        end.setsockopt(IPPROTO_TCP, TCP_NODELAY, 1)
        self._tunnel.attach(0, end)

    def _hang_up(self) -> None:
        if self._sockets:
            self._sockets[0].disable_monitor()
            for socket in self._sockets:
                socket.close(0)
        if self._tunnel:
            self._tunnel.close()
        self._sockets, self._tunnel, self._secured = None, None, False
