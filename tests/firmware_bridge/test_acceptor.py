import hashlib
import random
from contextlib import ExitStack, suppress

import pytest
import zmq

from firmware_bridge import acceptor as limits
from firmware_bridge.keys import ClientKeys, Gatekeeper
from firmware_bridge.transport import connect, listening, open_socket
from tests.firmware_bridge import zmtp
from tests.support import wait_until


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def context(stack):
    context = zmq.Context()
    stack.callback(context.destroy, 0)
    return context


class Keyed:
    def __init__(self, context, stack):
        public, secret = zmq.curve_keypair()
        client_public, client_secret = zmq.curve_keypair()
        self.keys = ClientKeys(public, client_secret)
        self.gate, self.socket = Gatekeeper(context), open_socket(context, zmq.ROUTER)
        self.gate.guard(self.socket, "test", secret, {client_public: "client"})
        self.acceptor = stack.enter_context(listening(self.socket, "tcp://127.0.0.1:*"))

    def hears(self, message):
        client = open_socket(self.socket.context, zmq.DEALER)
        self.keys.secure(client)
        connect(client, self.acceptor.endpoint)
        client.send(message)
        assert self.gate.socket.poll(30_000) and self.gate.answer() is None
        return self.socket.poll(30_000) and self.socket.recv_multipart()[1] == message


@pytest.mark.parametrize("valid_hello", [False, True])
def test_a_caller_without_a_key_may_send_only_a_handshake(context, stack, valid_hello):
    server = Keyed(context, stack)
    opening = zmtp.greeting(b"CURVE")
    if valid_hello:  # anybody who knows the server's public key gets this far
        opening += first_command_of_a_client(context, server.keys)
    with zmtp.dial(server.acceptor.endpoint) as line:
        with suppress(ConnectionError):
            line.sendall(opening + zmtp.frame(bytes(1 << 20), command=True)[:-1])
        assert zmtp.hung_up_on(line)
    assert (server.acceptor.dropped, server.acceptor.unfinished) == (1, 0)
    assert server.hears(bytes(1 << 20))


def first_command_of_a_client(context, keys):
    with context.socket(zmq.STREAM) as tap, open_socket(context, zmq.DEALER) as client:
        port = tap.bind_to_random_port("tcp://127.0.0.1")
        keys.secure(client)
        connect(client, f"tcp://127.0.0.1:{port}")
        tap.send_multipart([tap.recv_multipart()[0], zmtp.greeting(b"CURVE")])
        heard = b""
        while len(heard) < 64 + 202:
            heard += tap.recv_multipart()[1]
    return heard[64:]


def test_a_handshake_without_keys_has_the_same_limit(context, stack):
    server = open_socket(context, zmq.ROUTER)
    acceptor = stack.enter_context(listening(server, "tcp://127.0.0.1:*"))
    with zmtp.dial(acceptor.endpoint) as line:
        line.sendall(zmtp.greeting() + zmtp.frame(bytes(20_000), command=True)[:-1])
        assert zmtp.hung_up_on(line) and acceptor.dropped == 1
    with zmtp.dial(acceptor.endpoint) as line:
        line.sendall(zmtp.greeting() + zmtp.READY)
        heard = b""
        while b"READY" not in heard:  # libzmq may hang up on a message that comes sooner
            heard += line.recv(1000)
        line.sendall(zmtp.frame(bytes(20_000)))
        assert server.poll(20_000) and server.recv_multipart()[1] == bytes(20_000)


def test_idle_callers_make_way_for_one_with_a_key(context, stack, monkeypatch):
    monkeypatch.setattr(limits, "MAX_HANDSHAKES", 8)
    monkeypatch.setattr(limits, "_GRACE_S", 0.2)
    server = Keyed(context, stack)
    idle = [stack.enter_context(zmtp.dial(server.acceptor.endpoint)) for _ in range(12)]
    wait_until(lambda: server.acceptor.dropped == 4 and server.acceptor.unfinished == 8)
    assert all(map(zmtp.hung_up_on, idle[:4]))
    assert server.hears(b"let me in")
    assert (server.acceptor.dropped, server.acceptor.unfinished) == (5, 7)


@pytest.mark.parametrize("batch_s", [0, 0.01])
def test_bytes_pass_unchanged_both_ways_through_full_queues(context, stack, batch_s):
    server, client = open_socket(context, zmq.DEALER, 2), open_socket(context, zmq.DEALER, 2)
    acceptor = stack.enter_context(listening(server, "tcp://127.0.0.1:*"))
    acceptor.batch_s = batch_s
    connect(client, acceptor.endpoint)
    chance = random.Random(1)
    for sender, receiver in (client, server), (server, client):
        sent, got, count = hashlib.sha256(), hashlib.sha256(), 0
        while count < 8 or sender.poll(50, zmq.POLLOUT):
            sender.send(message := chance.randbytes(chance.choice([1, 300, 700_000])))
            sent.update(message)
            count += 1
            if count <= 8:
                got.update(receiver.recv())
        for _ in range(count - 8):
            got.update(receiver.recv())
        assert got.digest() == sent.digest()


def test_what_a_caller_sent_before_it_left_is_all_delivered(context, stack, tmp_path_factory):
    server = open_socket(context, zmq.ROUTER, queue=2)
    server.rcvtimeo = 20_000
    endpoint = f"ipc://{tmp_path_factory.mktemp('t')}/s"
    stack.enter_context(listening(server, endpoint))
    messages = [b"%100d" % number for number in range(500)]
    with zmtp.join(endpoint) as line:
        line.sendall(b"".join(map(zmtp.frame, messages)))
    assert [server.recv_multipart()[1] for _ in messages] == messages


def test_closing_hangs_up_and_frees_the_port(context):
    with listening(open_socket(context, zmq.ROUTER), "tcp://127.0.0.1:*") as first:
        line = zmtp.join(first.endpoint)
    with line, listening(open_socket(context, zmq.ROUTER), first.endpoint) as second:
        assert zmtp.hung_up_on(line) and second.endpoint == first.endpoint
