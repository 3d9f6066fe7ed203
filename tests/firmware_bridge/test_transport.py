import tempfile

import pytest
import zmq

from firmware_bridge import transport
from firmware_bridge.transport import EndpointError, connect, is_local, listening, open_socket


@pytest.fixture
def new_socket():
    context = zmq.Context()
    yield lambda kind=zmq.ROUTER: open_socket(context, kind)
    context.destroy(0)


@pytest.fixture
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("t") / "s"


def reaches(client, endpoint, server):
    connect(client, endpoint)
    client.send(b"here")
    return server.poll(20_000) and server.recv_multipart()[1] == b"here"


class Unwired:
    """An unencrypted socket that cannot bind or connect, should the guard let it try."""

    mechanism = zmq.NULL


@pytest.mark.parametrize("host", ["127.0.0.1", "127.0.0.2", "localhost", "[::1]"])
def test_loopback_is_local(host):
    assert is_local(f"tcp://{host}:5555")


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "eth0", "192.0.2.1", "127.0.0.1:0;hub"])
def test_unencrypted_tcp_beyond_loopback_is_refused(host):
    with pytest.raises(EndpointError, match="needs CURVE"):
        connect(Unwired(), f"tcp://{host}:5555")
    with pytest.raises(EndpointError, match="needs CURVE"), listening(Unwired(), f"tcp://{host}:1"):
        pass


def test_a_malformed_endpoint_is_explained(new_socket):
    with pytest.raises(EndpointError, match="must look like ipc:///path"):
        connect(Unwired(), "localhost:5555")
    with pytest.raises(EndpointError, match="cannot use tcp://localhost:port"):
        connect(new_socket(), "tcp://localhost:port")


@pytest.mark.parametrize("endpoint", ["ipc://{}", "tcp://localhost:*"])
def test_a_second_listener_is_refused_and_the_first_still_hears(new_socket, path, endpoint):
    first, client = new_socket(), new_socket(zmq.DEALER)
    with listening(first, endpoint.format(path)) as acceptor:
        bound = acceptor.endpoint
        with pytest.raises(EndpointError, match="already holds"), listening(new_socket(), bound):
            pass
        assert reaches(client, bound, first)


def test_a_socket_file_left_behind_is_taken_over(new_socket, path):
    stale = new_socket()
    with listening(stale, f"ipc://{path}"):
        pass
    assert path.is_socket()
    heir = new_socket()
    with listening(heir, f"ipc://{path}"):
        assert reaches(new_socket(zmq.DEALER), f"ipc://{path}", heir)


def test_a_file_at_the_path_is_not_deleted(new_socket, path):
    path.write_text("notes")
    refusal = pytest.raises(EndpointError, match="is not a socket")
    with refusal, listening(new_socket(), f"ipc://{path}"):
        pass
    assert path.read_text() == "notes"


def test_the_default_endpoint_in_order_of_preference(monkeypatch, tmp_path):
    monkeypatch.delenv("EIH_ENDPOINT", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(transport, "_SERVICE_FOLDER", tmp_path / "run")
    private = transport.default_endpoint()
    (folder,) = tmp_path.iterdir()
    assert (private, folder.stat().st_mode & 0o777) == (f"ipc://{folder}/units.sock", 0o700)
    (tmp_path / "run").mkdir()
    assert transport.default_endpoint() == f"ipc://{tmp_path}/run/units.sock"
    monkeypatch.setenv("EIH_ENDPOINT", "ipc://chosen")
    assert transport.default_endpoint() == "ipc://chosen"
