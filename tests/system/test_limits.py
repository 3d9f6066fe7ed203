"""Each stated limit from both sides, against real processes whose memory and CPU time are capped.

The numbers are written out, not imported: they are promises in the docs. With `-s`, each daemon's
peak memory is printed.
"""

import json
import re
import resource
import signal
import time
import zlib
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgpack
import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

from eih_agent.ground import wire
from eih_agent.settings.load import parse_scenario
from eih_agent.settings.write import to_toml
from firmware_bridge.protocol import Ack, Channel, Hello, Progress, Rejection
from firmware_bridge.protocol.reports import TOTALS
from tests.agent import BareUnit, daemon
from tests.ground.hub import Hub, exchange
from tests.hubs import WORKED_EXAMPLE, worked
from tests.support import eih, wait_until

MIB = 1 << 20
MEMORY_MIB = 512  # as in the service. RLIMIT_DATA is the stricter: it counts untouched stacks too
STEADY = {"policy": "replan", "tick_s": 0.05, "lease_s": 600}
slow = pytest.mark.slow


def cap(pid=0, cpu_s=60):
    resource.prlimit(pid, resource.RLIMIT_DATA, (MEMORY_MIB * MIB,) * 2)
    resource.prlimit(pid, resource.RLIMIT_CPU, (cpu_s, cpu_s))


def peak_mib(process):
    return (
        int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) >> 10
    )


@contextmanager
def capped_daemon(scenario):
    """With its state and its flight record on, as in flight."""
    with daemon(scenario, keeps_state=True, preexec_fn=cap) as agent:
        yield agent
        assert agent.process.poll() is None, agent.log.read_text()[-2000:]
        assert not agent.logged("planner_failed")
        print(f" peak: {peak_mib(agent.process)} MiB ", end="")


@pytest.fixture
def agent():
    with capped_daemon(worked(control=STEADY)) as agent:
        yield agent


@pytest.fixture(scope="module")
def shared_agent():
    with capped_daemon(worked(control=STEADY)) as agent:
        yield agent


def verdict(agent, *frames):
    """Why the agent refused this message, or None. Either way, schedules must go on."""
    with BareUnit(agent.endpoint) as unit:
        time.sleep(0.11)  # rejections are sent at most ten times a second
        unit.socket.send_multipart(frames)
        first = unit.join()
        reason = first.reason if isinstance(first, Rejection) else None
        last = unit.receive() if reason else first
        assert unit.next_schedule(last).version > last.version
    return reason


def report(**fields):
    sender = {"v": 1, "unit": "probe", "boot": 1, "time_s": 0}
    return msgpack.packb(sender | {"type": "channel", "users": [], "values": []} | fields)


def of_size(size):
    return report(unknown=bytes(size - len(report(unknown=bytes(MIB))) + MIB))


def nested(depth):
    return [nested(depth - 1)] if depth else 0


def hub_of(count, id_bytes=6):
    work = {"data_bits": 1e9, "cycles_per_bit": 1000, "output_ratio": 0.05, "snr_db": 10}
    users = [{"id": f"{number:0{id_bytes}}", **work} for number in range(count)]
    hub = {"bandwidth_hz": 2e7, "backhaul_bps": 1e7, "compute_cps": 1e10}
    return {"hub": hub, "user": users, "control": {"lease_s": 600}}


# A report has 7 fields, and 3 arrays and maps, of its own.
MESSAGES = {
    "size": (MIB, of_size, "limit of 1 MiB"),
    "entries": (10_000, lambda n: report(users=["gas"] * n, values=[9] * n), "10000 entries"),
    "fields": (64, lambda n: report(**{f"x{k}": 0 for k in range(n - 7)}), "64 fields"),
    "nesting": (256, lambda n: report(unknown=nested(n - 3)), "256 arrays and maps"),
    "id": (64, lambda n: report(users=["x" * n], values=[9]), "64 bytes"),
}


@pytest.mark.parametrize("name", MESSAGES)
def test_a_message_is_taken_at_a_limit_and_refused_past_it(shared_agent, name):
    limit, make, words = MESSAGES[name]
    assert verdict(shared_agent, make(limit)) is None
    assert words in verdict(shared_agent, make(limit + 1))


def test_a_message_far_too_large_costs_only_its_connection(shared_agent):
    with BareUnit(shared_agent.endpoint) as sender, sender.socket.get_monitor_socket() as events:
        sender.join()
        sender.socket.send(bytes(64 * MIB))
        events.rcvtimeo = 20_000
        while recv_monitor_message(events)["event"] != zmq.EVENT_DISCONNECTED:
            pass
        sender.socket.disable_monitor()
    assert verdict(shared_agent, report()) is None
    assert peak_mib(shared_agent.process) < 100


def test_64_units_are_served_and_one_more_is_refused(agent):
    with ExitStack() as stack:
        units = [stack.enter_context(BareUnit(agent.endpoint, f"unit-{n}")) for n in range(65)]
        schedules = [unit.join() for unit in units[:64]]
        assert "limit of 64 units" in units[64].join().reason
        for unit, last in zip(units, schedules, strict=False):
            assert unit.next_schedule(last).version > last.version


def filled_with(value, size=MIB):
    arrays = size // (len(msgpack.packb(value)) * 10_000 + 100)
    return [[value] * 10_000] * arrays


COSTLY = {
    "an object for each byte": lambda: [report(unknown=filled_with(-20))],
    "extension types": lambda: [report(unknown=filled_with(msgpack.ExtType(1, b"x")))],
    "empty arrays": lambda: [report(unknown=filled_with([]))],
    "arrays that are only announced": lambda: [b"\xdc\x27\x10" * (MIB // 3)],
    "64 full frames": lambda: [bytes(MIB)] * 64,
    "100,000 empty frames": lambda: [b""] * 100_000,
}


@slow
@pytest.mark.parametrize("name", COSTLY)
def test_the_costliest_messages_fit_in_memory(agent, name):
    reason = verdict(agent, *COSTLY[name]())
    assert (reason is None) == (name in ("an object for each byte", "extension types"))
    assert peak_mib(agent.process) < 200


@slow
def test_a_sender_that_outruns_the_agent_is_held_back_and_not_queued(agent):
    frame = report(unknown=[[0] * 10_000] * 100)  # 1 MB, and slower to read than to send
    with BareUnit(agent.endpoint) as sender:
        sender.socket.rcvtimeo = 100_000
        last = sender.join()
        for _ in range(150):
            sender.socket.send(frame, copy=False)
        assert sender.next_schedule(last).version > last.version
    assert peak_mib(agent.process) < 120


@slow
def test_a_unit_that_asks_and_never_reads_builds_no_queue_in_the_agent():
    with (
        capped_daemon(parse_scenario(hub_of(5000, id_bytes=50))) as agent,
        BareUnit(agent.endpoint) as other,
        BareUnit(agent.endpoint, "deaf") as deaf,
    ):
        deaf.socket.rcvhwm = 1
        other.join()
        for _ in range(400):  # for a schedule of 0.4 MB
            deaf.send(Hello(["radio"]))
            assert len(other.join().users) == 5000
        received = 0
        while deaf.socket.poll(1000):
            received += bool(deaf.socket.recv())
        assert 0 < received < 100


def test_the_first_bad_message_is_logged_and_a_flood_is_logged_once_in_five_seconds(agent):
    start = time.monotonic()
    with BareUnit(agent.endpoint) as unit:
        last = unit.join()
        for number in range(5000):
            unit.socket.send(report(v=number + 2))
        assert unit.next_schedule(last).version > last.version
    lines = wait_until(lambda: agent.logged("bad_message"))
    assert len(lines) <= 1 + (time.monotonic() - start) / 5


@slow
@pytest.mark.parametrize("cause", ["restarts", "errors"])
def test_sound_messages_cannot_flood_the_log_either(agent, cause):
    with BareUnit(agent.endpoint) as unit:
        last = unit.join()
        for number in range(2000):
            unit.boot += cause == "restarts"
            unit.send(Ack(*last.version, "stuck" if number % 2 else None))
        assert unit.next_schedule(last).version > last.version
    agent.process.send_signal(signal.SIGHUP)
    wait_until(lambda: agent.logged("reloaded"))  # the log is written in order
    assert agent.log.read_text().count("\n") < 300


@slow
def test_10_000_users_with_the_longest_ids_get_schedules_and_one_more_is_refused():
    document = hub_of(10_000, id_bytes=26)
    with (
        capped_daemon(parse_scenario(document)) as agent,
        BareUnit(agent.endpoint) as unit,
    ):
        first = unit.join()
        assert len(first.users) == 10_000
        unit.send(Channel(first.users, [0.0] + [20.0] * 9999))
        wait_until(lambda: (s := unit.next_schedule(first)).bandwidth_hz[0] > 2 * s.bandwidth_hz[1])
        for too_much, words in (hub_of(10_001), "limit is 10,000"), (hub_of(10_000, 27), "262,144"):
            assert words in refusal_of_reload(agent, to_toml(too_much))
            assert unit.next_schedule(first).users == first.users


@slow
@pytest.mark.timeout(300)
def test_64_units_with_every_total_of_10_000_users_fit_in_memory():
    scenario = parse_scenario(hub_of(10_000))
    ids = [user.id for user in scenario.users]
    totals = Progress(ids, **{name: [0.5 + n for n in range(10_000)] for name in TOTALS})
    with capped_daemon(scenario) as agent, ExitStack() as stack:
        units = [stack.enter_context(BareUnit(agent.endpoint, f"unit-{n}")) for n in range(64)]
        for unit in units:
            unit.send(totals)
            last = unit.join()
        checkpoint = agent.settings.parent / "state" / "checkpoint"
        size = checkpoint.stat().st_size
        wait_until(lambda: unit.next_schedule(last) and checkpoint.stat().st_size > 2 * size, 200)
        assert unit.next_schedule(last).version > last.version


def refusal_of_reload(agent, text):
    before = len(agent.logged("reload_refused"))
    agent.settings.write_text(text)
    agent.process.send_signal(signal.SIGHUP)
    return wait_until(lambda: agent.logged("reload_refused")[before:], 100)[0]["reason"]


def padded(size):
    text = WORKED_EXAMPLE.read_bytes()
    return text + b"#" * (size - len(text))


def check(path, content):
    path.write_bytes(content)
    return eih("check", path, "--json", preexec_fn=lambda: cap(cpu_s=20))


def test_a_settings_file_of_4_mib_is_read_and_one_byte_more_is_refused(tmp_path):
    assert json.loads(check(tmp_path / "hub.toml", padded(4 * MIB)).stdout)["user_count"] == 4
    refused = check(tmp_path / "hub.toml", padded(4 * MIB + 1))
    assert refused.returncode == 2 and "limit of 4 MiB" in refused.stderr


def lines_of(pattern, count=None):
    count = count or 4 * MIB // len(pattern.format(10**6))
    return "".join(pattern.format(number) for number in range(count))


SETTINGS = {
    "16 deep": (lambda: "a = " + "[" * 16 + "]" * 16, "unknown key 'a'"),
    "17 deep": (lambda: "a = " + "[" * 17 + "]" * 17, "limit of 16 levels"),
    "only brackets": (lambda: "a = " + "[" * (4 * MIB - 4), "limit of"),
    "100,000 tables": (lambda: lines_of("[t{}]\n", 100_000), "unknown key 't0'"),
    "100,001 tables": (lambda: lines_of("[t{}]\n", 100_001), "limit of 100,000 tables"),
    "dotted tables": (lambda: lines_of("[t{}" + ".a" * 15 + "]\n"), "limit of 100,000 tables"),
    "dotted keys": (lambda: lines_of("t{}" + ".a" * 15 + "=0\n"), "limit of 100,000 tables"),
    "keys": (lambda: lines_of("k{}=0\n"), "unknown key 'k0'"),
    "too large": (lambda: "#" * (4 * MIB + 1), "limit of 4 MiB"),
}


@slow
@pytest.mark.parametrize("name", SETTINGS)
def test_a_costly_settings_file_is_refused_while_schedules_flow(agent, name):
    make, words = SETTINGS[name]
    assert words in refusal_of_reload(agent, make())
    assert verdict(agent, report()) is None
    assert peak_mib(agent.process) < 200


@slow
def test_a_request_from_the_ground_may_inflate_to_4_mib_and_no_further(tmp_path):
    def hello(size):
        spare = len(wire.pack({"type": "hello", "x": bytes(MIB)})) - MIB
        return zlib.compress(wire.pack({"type": "hello", "x": bytes(size - spare)}))

    with Hub(tmp_path) as hub, hub.socket() as station, BareUnit(hub.units_endpoint) as unit:
        cap(hub.process.pid)
        assert "clock" in exchange(station, hello(4 * MIB))
        for size in 4 * MIB + 1, 200 * MIB:
            assert "4 MiB" in exchange(station, hello(size))["reason"]
        costliest = wire.pack({"type": "hello", "x": filled_with(-20, 4 * MIB)})
        assert "clock" in exchange(station, wire.deflate(costliest))
        first = unit.join()
        assert unit.next_schedule(first).version > first.version
        print(f" peak: {peak_mib(hub.process)} MiB ", end="")
