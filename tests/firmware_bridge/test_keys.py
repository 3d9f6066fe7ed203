import pytest
import zmq

from firmware_bridge.keys import (
    ClientKeys,
    Gatekeeper,
    KeyFileError,
    create_keys,
    read_key_folder,
    read_public_key,
    read_secret_key,
)
from firmware_bridge.protocol import Hello, decode_from_unit
from firmware_bridge.transport import listening, open_socket
from firmware_bridge.unit import Unit
from tests.support import wait_until


def test_keys_are_private_readable_and_never_overwritten(tmp_path):
    public = create_keys(tmp_path, "hub")
    with pytest.raises(FileExistsError):
        create_keys(tmp_path, "hub")
    assert (tmp_path / "hub.key_secret").stat().st_mode & 0o077 == 0
    keys = ClientKeys.load(tmp_path / "hub.key", tmp_path / "hub.key_secret")
    assert zmq.curve_public(keys.secret_key) == keys.server_key == public
    assert read_key_folder(tmp_path) == {public: "hub"}
    assert "secret" not in repr(keys) + (tmp_path / "hub.key").read_text().replace(
        public.decode(), ""
    )


def test_a_key_file_saved_on_windows_is_read(tmp_path):
    public, path = create_keys(tmp_path, "hub"), tmp_path / "hub.key"
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    assert read_public_key(path) == public


def test_a_wrong_key_file_is_explained_without_quoting_it(tmp_path):
    create_keys(tmp_path, "hub")
    path = tmp_path / "hub.key_secret"
    secret = read_secret_key(path)
    path.write_bytes(path.read_bytes().replace(secret, secret[:-1]))
    for name, message in (
        ("hub.key", "holds no secret key"),
        ("none.key", "cannot read"),
        ("hub.key_secret", "not a ZeroMQ certificate"),
    ):
        with pytest.raises(KeyFileError, match=message) as caught:
            read_secret_key(tmp_path / name)
        assert secret[:10].decode() not in str(caught.value)
    with pytest.raises(KeyFileError, match="must be a folder"):
        read_key_folder(path)


@pytest.fixture
def guarded(tmp_path):
    """A CURVE server on loopback that admits the key `radio`, and its gatekeeper."""
    create_keys(tmp_path, "hub")
    allowed = {create_keys(tmp_path, "radio"): "radio"}
    context = zmq.Context()
    gate, server = Gatekeeper(context), open_socket(context, zmq.ROUTER)
    gate.guard(server, "units", read_secret_key(tmp_path / "hub.key_secret"), allowed)
    with listening(server, "tcp://127.0.0.1:*") as acceptor:
        yield gate, server, acceptor.endpoint
    context.destroy(0)


def join(endpoint, folder, name):
    keys = ClientKeys.load(folder / "hub.key", folder / f"{name}.key_secret") if name else None
    return Unit("sdr", ["radio"], endpoint=endpoint, keys=keys)


def test_a_listed_key_is_admitted_and_named(guarded, tmp_path):
    gate, server, endpoint = guarded
    with join(endpoint, tmp_path, "radio") as unit:
        assert gate.socket.poll(20_000) and gate.answer() is None
        wait_until(lambda: unit.poll() or server.poll(0))
    _, frame = server.recv_multipart(copy=False)
    assert decode_from_unit(frame.bytes).body == Hello(["radio"])
    assert frame.get("User-Id").encode() == read_public_key(tmp_path / "radio.key")


@pytest.mark.parametrize("name", ["stranger", None], ids=["unknown key", "no encryption"])
def test_any_other_client_is_refused(guarded, tmp_path, name):
    gate, server, endpoint = guarded
    stranger = create_keys(tmp_path, "stranger")
    events = server.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    with join(endpoint, tmp_path, name) as unit:
        unit.poll()
        if name:
            assert gate.socket.poll(20_000) and gate.answer() == stranger
        wait_until(lambda: unit.poll() or events.poll(0))
    server.disable_monitor()
    assert not server.poll(0)
