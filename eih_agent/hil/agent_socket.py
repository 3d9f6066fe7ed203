"""Standing where the agent would: the socket that real units connect to."""

from collections.abc import Iterator
from contextlib import contextmanager

import zmq

from eih_agent.settings.model import Agent
from firmware_bridge import transport
from firmware_bridge.keys import Gatekeeper, read_key_folder, read_secret_key


@contextmanager
def open_agent_socket(
    context: transport.Context, gatekeeper: Gatekeeper, settings: Agent
) -> Iterator[tuple[transport.Socket, str]]:
    """A ROUTER and its endpoint as bound, with CURVE if `settings` list units' keys."""
    with transport.open_socket(context, zmq.ROUTER, queue=256) as socket:
        if settings.secret_key and settings.unit_keys:
            allowed = read_key_folder(settings.unit_keys)
            gatekeeper.guard(socket, "units", read_secret_key(settings.secret_key), allowed)
        endpoint = settings.endpoint or transport.default_endpoint()
        with transport.listening(socket, endpoint) as acceptor:
            yield socket, acceptor.endpoint
