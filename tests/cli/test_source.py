"""`eih source` on real files, pipes, sockets and terminals."""

import json
import os
import select
import signal
import socket
import termios
from contextlib import ExitStack, contextmanager
from subprocess import PIPE

import pytest

from eih_agent.cli.main import main
from tests.firmware_bridge.sources.feeding import Sender, gnb_row, station, uplink_v4
from tests.support import running, wait_until

DRONE = Sender()
FLYING = DRONE.heartbeat() + DRONE.position(47.5, 8.25, 80)
POSITION = {"v": 1, "type": "platform", "latitude_deg": 47.5, "longitude_deg": 8.25, "height_m": 80}


@pytest.fixture
def source(tmp_path, capsys, monkeypatch):
    """Runs the command on a file `in` that holds `text`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("eih_agent.cli.source.configure_logging", lambda: None)

    def run(text, command):
        (tmp_path / "in").write_text(text)
        return main(["source", *command.split()]), *capsys.readouterr()

    return run


@contextmanager
def printing(*args, **options):
    with running("source", *args, "--print", stdout=PIPE, stderr=PIPE, **options) as process:
        yield process


def answer(process, send):
    """The first report, with `send` repeated until the source is listening."""
    wait_until(lambda: send() and select.select([process.stdout], [], [], 0.05)[0])
    return json.loads(process.stdout.readline())


def stop(process):
    process.send_signal(signal.SIGTERM)
    _, errors = process.communicate(timeout=20)
    assert process.returncode == 0, errors
    return errors


def test_print_writes_the_protocols_fields_and_says_what_was_skipped(source):
    rows = gnb_row(0x4601, 12.5) + gnb_row(0x4602, 3.0) + gnb_row(0x4601, "n/a")
    status, out, errors = source(rows, "srsran in --print --map 17921=cam-1")
    channel = {"v": 1, "type": "channel", "kind": "log_mean_snr_db"}
    assert status == 0
    assert list(map(json.loads, out.splitlines())) == [
        channel | {"users": ["cam-1"], "values": [12.5]},
        channel | {"users": ["0x4602"], "values": [3.0]},
    ]
    assert "Skipped: no uplink SNR in the period (1)" in errors


def test_the_summary_as_json(source):
    rows = f"node,rssi\na,-70\na,0\n{'b' * 65},-70\n"
    _, out, errors = source(rows, "csv in --print --json --kind rssi_dbm --noise-dbm -95")
    assert json.loads(out)["noise_dbm"] == -95
    assert json.loads(errors) == {
        "platform_reports": 0,
        "channel_samples": 1,
        "users": [{"id": "a", "samples": 1}],
        "skipped": [
            {"reason": "id too long or unprintable", "count": 1},
            {"reason": "impossible value", "count": 1},
        ],
        "warnings": [],
    }


def test_speed_paces_a_saved_file(source, monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    monkeypatch.setattr("firmware_bridge.sources.delivery.time", clock := Clock())
    _, out, _ = source("time,snr\n160,2\n100,1\n", "csv in --print --speed 4")
    assert [json.loads(line)["values"] for line in out.splitlines()] == [[1], [2]]
    assert clock.now == pytest.approx(15)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("mavlink in", "in: found no MAVLink frames"),
        ("srsran in", "in: found no srsRAN metrics"),
        ("iw in", "in: found no stations"),
        ("chirpstack in", "in: found no ChirpStack events"),
        ("csv in", "no SNR column among 'a', 'b'"),
        ("csv absent", "absent: cannot read it: No such file"),
        ("csv .", "this is a folder"),
        ("csv in --map a", "--map: write DEVICE=USER"),
        ("csv in --map-file absent", "absent: cannot read it"),
        ("csv in --noise-dbm -90", "only with --kind rssi_dbm"),
        ("csv - --follow", "--follow needs the name of a file"),
        ("iw in --system 1", "--system applies only to mavlink"),
        ("iw udp://127.0.0.1:9", "only mavlink and srsran come over UDP"),
        ("mavlink udpout:127.0.0.1:9", "a source only listens"),
        ("mavlink udp://127.0.0.1:99999", "the port must be from 1 to 65535"),
        ("chirpstack in --gateway roof", "--gateway must be 16 hex digits"),
        ("csv in --server-key in", "must be given together"),
    ],
)
def test_bad_input_names_its_cause(source, command, message):
    status, out, errors = source("a,b\n1.5,2.5\n", f"{command} --print")
    assert (status, out) == (2, "")
    assert message in errors


def test_no_agent_is_a_failure_that_names_the_endpoint(source, tmp_path):
    endpoint = f"ipc://{tmp_path}/none"
    status, _, errors = source("snr\n1\n", f"csv in --endpoint {endpoint} --timeout 50ms")
    assert status == 1
    assert f"no agent answered at {endpoint} within 0.05 s" in errors


def test_a_pipe_is_reported_as_it_comes():
    with printing("chirpstack", "-", stdin=PIPE) as process:
        for snr in (4.5, -2.0):
            print("a/topic", uplink_v4("1" * 16, snr), file=process.stdin, flush=True)
            assert json.loads(process.stdout.readline())["values"] == [snr]
        assert "Channel samples: 2" in process.communicate(timeout=20)[1]
        assert process.returncode == 0


def test_a_fifo_waits_for_its_writer_and_ends_with_it(tmp_path):
    os.mkfifo(path := tmp_path / "fifo")
    with printing("iw", path) as process:
        path.write_text(station("02:00:00:00:00:01", -63))
        assert json.loads(process.communicate(timeout=20)[0])["values"] == [-63]


def test_mavlink_over_udp_never_sends_a_byte():
    with socket.socket(type=socket.SOCK_DGRAM) as autopilot:
        autopilot.bind(("127.0.0.1", 0))
        with socket.socket(type=socket.SOCK_DGRAM) as spare:
            spare.bind(("127.0.0.1", 0))
            host, port = spare.getsockname()
        requests = DRONE.pack("timesync", 0, 1) + DRONE.pack("ping", 1, 1, 0, 0)
        with printing("mavlink", f"udp://{host}:{port}") as process:
            send = lambda: autopilot.sendto(requests + FLYING, (host, port))  # noqa: E731
            assert answer(process, send) == POSITION
            assert "Platform reports" in stop(process)
        with pytest.raises(BlockingIOError):
            autopilot.recv(1, socket.MSG_DONTWAIT)


def test_mavlink_over_serial_never_sends_a_byte_and_survives_being_unplugged(tmp_path):
    @contextmanager
    def plugged_in():
        autopilot, line = os.openpty()  # which starts with echo on, as a real line does
        (tmp_path / "tty").unlink(missing_ok=True)
        (tmp_path / "tty").symlink_to(os.ttyname(line))
        yield autopilot, line
        assert not select.select([autopilot], [], [], 0)[0]
        os.close(autopilot)
        os.close(line)

    def hear(autopilot, line, frames):
        wait_until(lambda: termios.tcgetattr(line)[4] == termios.B921600)
        os.write(autopilot, bytes(range(32)) + frames)
        return json.loads(process.stdout.readline())

    with ExitStack() as stack:
        with plugged_in() as ends:
            process = stack.enter_context(printing("mavlink", tmp_path / "tty", "--baud", 921600))
            assert hear(*ends, FLYING) == POSITION
            (tmp_path / "tty").unlink()  # Its number may go to somebody else's terminal.
        assert "system 1" in process.stderr.readline()
        assert "serial_line_lost" in process.stderr.readline()
        with plugged_in() as ends:
            assert hear(*ends, DRONE.status(40))["battery_fraction"] == 0.4
            stop(process)
