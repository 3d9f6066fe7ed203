"""The connection to one unit under test, and that unit's process if we start it."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple, Self

import zmq

from eih_agent.daemon.children import Process, child, last_words, scratch_folder
from eih_agent.errors import InputError
from eih_agent.hil.agent_socket import open_agent_socket
from eih_agent.settings.model import Agent
from firmware_bridge import transport
from firmware_bridge.keys import Gatekeeper
from firmware_bridge.protocol import Ack, Hello, ProtocolError, decode_from_unit


class Heard(NamedTuple):
    at: float  # on our monotonic clock
    boot: int
    body: Hello | Ack


class UnitUnderTest:
    """The first unit that says hello with a role is the one under test. Others are ignored."""

    def __init__(self, settings: Agent, program: Sequence[str] = ()) -> None:
        self.program = program
        self.unit: str | None = None
        self.messages = 0
        self.flaw: str | None = None  # the first thing wrong with any message
        self._hint = ""
        self._clock = (-1, 0.0)  # the boot and time_s of the last message
        self._process: Process | None = None
        with ExitStack() as stack:
            folder = stack.enter_context(scratch_folder())
            self._log = folder / "log"
            if program and not settings.endpoint:
                settings = replace(settings, endpoint=f"ipc://{folder}/units")
            self._settings = settings
            self._connection = stack.enter_context(ExitStack())
            self._running = stack.enter_context(ExitStack())
            self.restart_agent()
            self.restart_unit()
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def restart_agent(self) -> None:
        self._connection.close()
        self._peer = b""
        context: transport.Context = zmq.Context()
        self._connection.callback(context.destroy, 0)
        self._gatekeeper = Gatekeeper(context)
        router = open_agent_socket(context, self._gatekeeper, self._settings)
        self._socket, self.endpoint = self._connection.enter_context(router)
        self._settings = replace(self._settings, endpoint=self.endpoint)  # keeps a port of *

    def restart_unit(self) -> None:
        if not self.program:
            return
        if self._process:
            self._running.close()
            self.restart_agent()  # so that the old process's last messages are not the new one's
            self.unit, self._clock = None, (-1, 0.0)
        try:
            process = child(self.program, self._log, {"EIH_ENDPOINT": self.endpoint})
            self._process = self._running.enter_context(process)
        except OSError as error:
            raise InputError(f"cannot run {self.program[0]}: {error.strerror}") from None

    def send(self, frame: bytes) -> None:
        self._socket.send_multipart([self._peer, frame], zmq.NOBLOCK)

    def wait(self, wanted: Callable[[Heard], object], timeout_s: float) -> Heard | None:
        """The next hello or ack that is `wanted`, unless time runs out or the process ends."""
        give_up = time.monotonic() + timeout_s
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(self._gatekeeper.socket, zmq.POLLIN)
        while (left_s := give_up - time.monotonic()) > 0:
            ready = dict(poller.poll(math.ceil(min(left_s, 0.1) * 1000)))
            if self._gatekeeper.socket in ready and (key := self._gatekeeper.answer()) is not None:
                self._hint = f"; a key that is not among the units' was refused: {key.decode()}"
            if self._socket in ready and (heard := self._receive()) and wanted(heard):
                return heard
            if not ready and self.ended:
                break
        return None

    @property
    def ended(self) -> bool:
        return self._process is not None and self._process.poll() is not None

    @property
    def gone(self) -> bool:
        """Whether the unit has ended, or has not come back after a restart."""
        return self.ended or not self._peer

    def why_silent(self) -> str:
        """What is known of the cause, to close a message with."""
        if self._process and self.ended:
            return f"; it exited with status {self._process.returncode}{last_words(self._log)}"
        return self._hint if self.unit is None else ""

    def _receive(self) -> Heard | None:
        peer, *frames = self._socket.recv_multipart()
        try:
            if len(frames) != 1:
                raise ProtocolError("a message must be one frame, with no empty one before it")
            message = decode_from_unit(frames[0])
        except ProtocolError as error:
            self.flaw = self.flaw or str(error)
            self._hint = f"; a message could not be read: {error}"
            return None
        body = message.body
        if self.unit is None and isinstance(body, Hello) and body.roles:
            self.unit = message.unit
        if message.unit != self.unit:
            self._hint = f"; {message.unit} is connected, but has said no hello with roles"
            return None
        self.messages += 1
        self._peer = peer
        if message.boot == self._clock[0] and message.time_s < self._clock[1]:
            self.flaw = self.flaw or "time_s went backwards within one boot"
        self._clock = message.boot, message.time_s
        return (
            Heard(time.monotonic(), message.boot, body) if isinstance(body, Hello | Ack) else None
        )
