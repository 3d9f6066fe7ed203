"""Keeps a call open from the hub to the centre, and joins each station in it to the ground socket.

It only moves bytes, in a thread of its own, so a long plan does not look like a dead link.
"""

import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

import structlog

from eih_agent.daemon.log import located
from eih_agent.ground.tunnel import (
    BEAT_S,
    SILENCE_S,
    Frame,
    KeyRefused,
    Kind,
    Tunnel,
    TunnelLost,
    wait_for,
)
from firmware_bridge import addresses, transport
from firmware_bridge.keys import ClientKeys
from firmware_bridge.throttle import ThrottledLog

_PAUSE_S = 0.5  # between calls
_REFUSED_PAUSE_S = 5.0


@contextmanager
def calling(ground: transport.Socket, centre: str, keys: ClientKeys) -> Iterator[None]:
    """Let the stations that call `centre` reach `ground`, which checks their keys as ever."""
    # No firewall rule touches an abstract socket, but only Linux has them.
    entrance = (
        f"ipc://@eih-{os.urandom(8).hex()}" if sys.platform == "linux" else "tcp://127.0.0.1:*"
    )
    stop, stopped = socket.socketpair()
    with stop, stopped, transport.listening(ground, entrance) as acceptor:
        caller = _Caller(ground.context, centre, keys, acceptor.endpoint, stopped)
        thread = threading.Thread(target=caller.run, daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.close()
            thread.join()


class _Caller:
    def __init__(
        self,
        context: transport.Context,
        centre: str,
        keys: ClientKeys,
        entrance: str,
        stopped: socket.socket,
    ) -> None:
        self._context = context
        self._centre = centre
        self._keys = keys
        self._entrance = entrance
        self._stopped = stopped.fileno()
        self._log = structlog.get_logger(centre=centre)
        self._throttled = ThrottledLog(self._log)

    def run(self) -> None:
        pause_s = 0.0
        while not wait_for([self._stopped], pause_s):
            try:
                with closing(Tunnel(self._context, self._centre, self._keys)) as tunnel:
                    self._serve(tunnel)
            except Exception as error:  # whatever it was, nobody can come to restart this thread
                known = isinstance(error, TunnelLost | OSError)
                self._throttled.warning(
                    "centre_lost", reason=str(error) if known else located(error)
                )
                pause_s = _REFUSED_PAUSE_S if isinstance(error, KeyRefused) else _PAUSE_S

    def _serve(self, tunnel: Tunnel) -> None:
        """Returns when the agent stops."""
        heard_at, beat_at, answered = time.monotonic(), 0.0, False
        while (now := time.monotonic()) < heard_at + SILENCE_S:
            if tunnel.secured and now >= beat_at:
                tunnel.send(Frame(Kind.BEAT))
                beat_at = now + BEAT_S
            due_at = min(heard_at + SILENCE_S, beat_at if tunnel.secured else now + BEAT_S)
            ready, sends = wait_for([self._stopped, *tunnel.sources()], due_at - now), tunnel.sends
            if self._stopped in ready:
                return
            for frame in tunnel.carry(ready):
                heard_at = time.monotonic()
                if not answered:
                    self._log.info("centre_reached")
                    answered = True
                if frame.kind is Kind.OPEN:
                    tunnel.attach(frame.stream, addresses.plain_call(self._entrance, 1.0))
            if tunnel.sends > sends:
                beat_at = time.monotonic() + BEAT_S
        raise TunnelLost(f"no answer for {SILENCE_S:.0f} s")
