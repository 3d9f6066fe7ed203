"""`--request`, against an autopilot that streams nothing until it is asked."""

import json
import os
import select
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from pymavlink.dialects.v20 import common

from tests.centre.site import free_ports
from tests.firmware_bridge.sources.feeding import Sender
from tests.support import EIH, eih, wait_until


def run(stack, *command, **options):
    process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, **options))
    stack.callback(process.kill)
    return process


def answer(source, send, line, waits_for_heartbeat=False):
    """Plays the autopilot until both streams are out. Returns the reports and all that it heard."""
    drone, parser, heard, out = Sender(3), common.MAVLink(None), [], bytearray()
    parser.robust_parsing = True
    streams = {33: drone.position(10, 20), 1: drone.status(80)}

    def turn():
        if heard or not waits_for_heartbeat:
            send(drone.heartbeat())
        while select.select([line], [], [], 0.1)[0]:
            got = parser.parse_buffer(os.read(line, 4096)) or ()
            heard.extend(m for m in got if m.get_srcComponent() == 191)
        for message in heard:
            if message.get_type() == "COMMAND_LONG" and message.target_system == 3:
                send(streams.get(int(message.param1), drone.heartbeat()))
        if select.select([source.stdout], [], [], 0)[0]:
            out.extend(os.read(source.stdout.fileno(), 1 << 16))
        return b"battery" in out and b"latitude" in out and out.endswith(b"\n")

    wait_until(turn, 60)
    assert {(m.get_type(), getattr(m, "command", m.get_msgId())) for m in heard} == {
        ("HEARTBEAT", 0),
        ("COMMAND_LONG", common.MAV_CMD_SET_MESSAGE_INTERVAL),
    }
    assert all(m.type != common.MAV_TYPE_GCS for m in heard if m.get_type() == "HEARTBEAT")
    reports = {key: value for line in out.splitlines() for key, value in json.loads(line).items()}
    assert (reports["latitude_deg"], reports["battery_fraction"]) == (10, 0.8)


@pytest.mark.parametrize("proxied", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_over_udp_directly_and_through_mavproxy(proxied, tmp_path):
    port = free_ports(2)
    with ExitStack() as stack:
        line = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        address = f"udp://127.0.0.1:{port}"
        source = run(stack, *EIH, "source", "mavlink", address, "--print", "--request")
        if proxied:
            if not (proxy := Path(sys.executable).with_name("mavproxy.py")).exists():
                pytest.skip("needs MAVProxy: make test-autopilot")
            ends = f"--master=udpin:127.0.0.1:{port + 1}", f"--out=udp:127.0.0.1:{port}"
            quiet = "--daemon", "--streamrate=-1", "--default-modules=link", "--mav20"
            run(stack, proxy, *ends, *quiet, cwd=tmp_path, env=os.environ | {"HOME": str(tmp_path)})
        answer(source, lambda data: line.sendto(data, ("127.0.0.1", port + proxied)), line.fileno())


def test_a_serial_autopilot_that_waits_for_a_heartbeat():
    with ExitStack() as stack:
        ours, theirs = os.openpty()
        stack.callback(os.close, ours), stack.callback(os.close, theirs)
        source = run(stack, *EIH, "source", "mavlink", os.ttyname(theirs), "--print", "--request")
        answer(source, lambda data: os.write(ours, data), ours, waits_for_heartbeat=True)


def test_a_file_is_never_written_to(tmp_path):
    (tmp_path / "a.tlog").touch()
    done = eih("source", "mavlink", tmp_path / "a.tlog", "--print", "--request")
    assert done.returncode == 2 and "serial line or a UDP port" in done.stderr
