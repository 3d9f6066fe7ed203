"""No peer can abort the agent, and one that has died is found."""

import signal
import subprocess
import sys

import pytest

from firmware_bridge.protocol import Channel, Schedule, UnitMessage, encode
from tests.agent import BareUnit, daemon
from tests.firmware_bridge import zmtp
from tests.hubs import worked
from tests.namespaces import namespace, need, veth


def test_a_heartbeat_behind_a_full_queue_and_then_a_hang_up():
    """libzmq #4364. The agent is frozen meanwhile, so that the order is certain."""
    reports = (UnitMessage("snr", 1, n / 640, Channel(["gas"], [10.0])) for n in range(60))
    burst = b"".join(zmtp.frame(encode(report)) for report in reports) + zmtp.PING
    with daemon(worked()) as agent:
        for _ in range(10):
            with zmtp.join(agent.endpoint) as line:
                agent.process.send_signal(signal.SIGSTOP)
                line.sendall(burst)
            agent.process.send_signal(signal.SIGCONT)
            with BareUnit(agent.endpoint) as unit:
                assert isinstance(unit.join(), Schedule)
        agent.process.terminate()
        assert agent.process.wait() == 0


PEER = """
import sys, zmq
from firmware_bridge import transport
from firmware_bridge.keys import ClientKeys
SECRET = b"a" * 40
context = zmq.Context()
socket = transport.open_socket(context, zmq.DEALER, dead_after_s=2)
events = socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED)
def tell():
    for word in "joined", "lost":
        events.recv_multipart()
        print(word, flush=True)
if sys.argv[1] == "listen":
    socket.curve_server, socket.curve_secretkey = True, SECRET
    with transport.listening(socket, sys.argv[2]):
        tell()
else:
    ClientKeys(zmq.curve_public(SECRET), SECRET).secure(socket)
    transport.connect(socket, sys.argv[2])
    tell()
"""
HOSTS = "fd00::1 only-six both\n10.9.0.1 only-four both\n"


@pytest.mark.root
@pytest.mark.parametrize(
    ("listens_at", "name", "callers_address"),
    [
        ("*", "only-six", "fd00::2/64"),
        ("*", "only-four", "10.9.0.2/24"),
        ("*", "both", "fd00::2/64"),
        ("air", "both", "10.9.0.2/24"),
    ],
)
def test_both_ends_meet_by_name_and_notice_a_link_that_dies_silently(
    listens_at, name, callers_address, tmp_path
):
    need("unshare", "mount")
    (tmp_path / "hosts").write_text(HOSTS)
    with_hosts = ["unshare", "-m", "sh", "-ec", 'mount --bind "$0" /etc/hosts; exec "$@"']
    with namespace() as hub, namespace() as board:
        veth("air", (hub, "10.9.0.1/24"), (board, callers_address))
        hub.run("ip address add fd00::1/64 dev air nodad")
        peer = [sys.executable, "-c", PEER]
        commands = (
            hub.command(*peer, "listen", f"tcp://{listens_at}:5555"),
            board.command(*with_hosts, tmp_path / "hosts", *peer, "call", f"tcp://{name}:5555"),
        )
        peers = [subprocess.Popen(words, stdout=subprocess.PIPE, text=True) for words in commands]
        try:
            assert [peer.stdout.readline() for peer in peers] == ["joined\n"] * 2
            board.run("ip link set air down")
            assert [peer.communicate(timeout=60)[0] for peer in peers] == ["lost\n"] * 2
        finally:
            for peer in peers:
                peer.kill()
