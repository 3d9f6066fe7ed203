"""`eih hil run` as a user runs it, with the test as the real units and the other board."""

import json
import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from subprocess import PIPE
from xml.etree import ElementTree

import pytest
import zmq

from eih_agent.cli.main import main
from eih_agent.control.controller import Controller
from eih_agent.hil.agent_socket import open_agent_socket
from eih_agent.settings.hil import LINK_FAULTS, PROCESS_FAULTS
from eih_agent.settings.load import load_scenario
from eih_agent.settings.model import Agent
from eih_agent.settings.write import to_toml
from firmware_bridge.keys import ClientKeys, Gatekeeper, create_keys
from firmware_bridge.protocol import Channel, Progress, decode_from_unit, encode
from firmware_bridge.unit import Unit
from tests.support import eih, running, wait_until
from tests.system.family import alive, children_of, needs_proc

EXAMPLE = Path(__file__).parents[2] / "config/hil-example.toml"
SPEED = 20
DATA_BITS = {"cam": 6e6, "gas": 2e6}
USER = {"cycles_per_bit": 100, "output_ratio": 0.1, "spectral_efficiency": 4}


def write_mission(folder, *faults, **tables):
    """Computing takes 8 s if all goes well. The limits are wide, since the machine may be busy."""
    keys = "kind", "target", "at_s", "for_s"
    faults = [dict(zip(keys, fault, strict=True)) for fault in faults]
    for fault in faults:
        fault |= {"delay": {"delay_s": 2}, "drop": {"probability": 0.5}}.get(fault["kind"], {})
    hil = {"latency_factor": 100, "ack_s": 20, "recovery_s": 30, "first_progress_s": 10}
    document = {
        "hub": {"bandwidth_hz": 1e6, "backhaul_bps": 2e5, "compute_cps": 1e8},
        "user": [{"id": id, "data_bits": bits, **USER} for id, bits in DATA_BITS.items()],
        "control": {"lease_s": 400},
        "hil": hil | {"fault": faults} | tables.pop("hil", {}),
    }
    (folder / "mission.toml").write_text(to_toml(document | tables))
    return folder / "mission.toml"


@contextmanager
def threads():
    """Yields `start(function, *args)`. Each function is given an event that tells it to stop."""
    stop, started = threading.Event(), []
    with ThreadPoolExecutor() as pool:
        try:
            yield lambda function, *args: started.append(pool.submit(function, stop, *args))
        finally:
            stop.set()
    for thread in started:
        thread.result()


def slow_radio(stop, endpoint, keys):
    """It takes 20 s over an upload that the model would make in 2."""
    with Unit("sdr", ["radio"], endpoint=endpoint, keys=keys, speed=SPEED) as unit:
        began_s = 0
        while not stop.is_set():
            unit.poll(0.5)
            began_s = began_s if unit.schedule else unit.now()
            done = min(1, (unit.now() - began_s) / 20) if unit.schedule else 0
            users = list(DATA_BITS)
            unit.report(Progress(users, received_bits=[b * done for b in DATA_BITS.values()]))
            unit.report(Channel(users, [12.0, 12.0]))


def bare_driver(stop, endpoint, keys=None, apply=lambda schedule: None, report=None):
    with Unit("modem", ["backhaul"], apply, endpoint=endpoint, keys=keys, speed=SPEED) as unit:
        while not stop.is_set():
            unit.poll(0.5)
            if report:
                unit.report(report)


def other_board(stop, controller, settings, endpoints):
    """An agent whose ledger the test can read."""
    with zmq.Context() as context:
        gatekeeper, started = Gatekeeper(context), time.monotonic()
        with gatekeeper.socket, open_agent_socket(context, gatekeeper, settings) as opened:
            socket, endpoint = opened
            endpoints.append(endpoint)
            addresses = {}
            while not stop.is_set():
                now = (time.monotonic() - started) * SPEED
                if gatekeeper.socket.poll(0):
                    gatekeeper.answer()
                if socket.poll(10):
                    address, frame = socket.recv_multipart()
                    controller.receive(message := decode_from_unit(frame), now)
                    addresses[message.unit] = address
                controller.step(now)
                for name in controller.recipients():
                    socket.send_multipart([addresses[name], encode(controller.schedule)])


@contextmanager
def bench(mission, *flags):
    """Yields the process, and the endpoint at which it waits for real units."""
    flags = *flags, "--endpoint", "tcp://127.0.0.1:*", "--speed", SPEED, "--json"
    with running("hil", "run", mission, *flags, stdout=PIPE, stderr=PIPE) as process:
        yield process, re.search(r"tcp://\S+", process.stderr.readline())[0]


def failures(verdict):
    return {rule["rule"]: rule["detail"] for rule in verdict["rules"] if rule["result"] == "fail"}


def test_real_units_and_another_board_on_curve_count_every_bit_through_faults(tmp_path):
    faults = [("drop", "compute", 1, 6), ("kill", "compute", 6, 1), ("repeat", "agent", 3, 9)]
    mission = write_mission(tmp_path, *faults, ("delay", "radio", 4, 4))
    for name in ("hub", "bench/bench", "units/unit"):
        create_keys((tmp_path / name).parent, Path(name).name)
    board = Agent("tcp://127.0.0.1:*", tmp_path / "hub.key_secret", tmp_path / "bench")
    keys = ClientKeys.load(tmp_path / "bench/bench.key", tmp_path / "units/unit.key_secret")
    controller, endpoints = Controller(load_scenario(mission)), []
    with threads() as start:
        start(other_board, controller, board, endpoints)
        flags = ["--real", "radio,backhaul", "--agent", wait_until(lambda: endpoints)[0]]
        flags += ["--agent-key", tmp_path / "hub.key", "--unit-keys", tmp_path / "units"]
        flags += ["--secret-key", tmp_path / "bench/bench.key_secret"]
        with bench(mission, *flags) as (process, endpoint):
            start(slow_radio, endpoint, keys)
            start(bare_driver, endpoint, keys)
            verdict = json.loads(process.communicate()[0])
        ledger = controller.beliefs.ledger
        wait_until(lambda: not any(level.any() for level in ledger.backlog()))

    assert (failures(verdict), process.returncode) == ({}, 0)
    assert verdict["stages"] == {"radio": "measured", "compute": "emulated", "backhaul": "modelled"}
    assert verdict["predicted_s"] < 8 and verdict["latency_s"] > 19
    assert ledger.received_bits == pytest.approx(list(DATA_BITS.values()))


def test_the_hub_comes_through_every_kind_of_fault(tmp_path):
    faults = [(kind, "agent", 1 + n, 1) for n, kind in enumerate(LINK_FAULTS)]
    faults += zip(PROCESS_FAULTS, ("agent", "radio", "backhaul"), (6, 1, 2), (1, 2, 3), strict=True)
    joins = [{"at_s": 7.5, "user": "gas", "joins": True}]  # while the agent is starting again
    mission = write_mission(tmp_path, *faults, event=joins)
    flags = "--speed", SPEED, "--junit", tmp_path / "v.xml", "--log", tmp_path / "log"
    done = eih("hil", "run", mission, *flags)
    assert done.returncode == 0 and done.stdout.endswith("\nPassed.\n"), done.stdout
    suite = ElementTree.parse(tmp_path / "v.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["14", "0", "0"]
    log = (tmp_path / "log").read_text()
    assert log.count('"event": "ready"') == 2 and "bad_message" in log


def refuse(schedule):
    raise OSError("no carrier")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("driver", "rule", "cause"),
    [
        ((refuse,), "acks", "modem could not apply a schedule: no carrier"),
        ((refuse,), "delivery", "bits in the hub"),
        ((id, Progress(["cam"], cycles=[0])), "delivery", "add compute to --real"),
    ],
)
def test_a_real_unit_that_misbehaves_fails_the_run(tmp_path, driver, rule, cause):
    mission = write_mission(tmp_path, simulation={"limit_s": 30})
    with threads() as start, bench(mission, "--real", "backhaul") as (process, endpoint):
        start(bare_driver, endpoint, None, *driver)
        assert cause in failures(json.loads(process.communicate()[0]))[rule]
    assert process.returncode == 1


@needs_proc
@pytest.mark.slow
def test_ctrl_c_leaves_no_process_not_even_a_frozen_one(tmp_path):
    mission = write_mission(tmp_path, ("freeze", "radio", 0, 1e4))
    with running("hil", "run", mission, "--speed", SPEED, stderr=PIPE) as process:
        children = children_of(process, 4)
        process.stderr.readline()  # the first line of progress
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    assert not alive(children)


@pytest.mark.slow
def test_the_example_passes():
    done = eih("hil", "run", EXAMPLE)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        (["--real", "compute"], 2, "does not run the compute, so it cannot kill it"),
        (["--agent", "ipc://agent"], 2, "does not run the agent"),
        (["--agent-key", "hub.key"], 2, "goes with --agent"),
        (["--real", "radio", "--wait", "0.01"], 1, "no radio unit said hello within 0.01 s"),
    ],
)
def test_what_cannot_be_flown_is_named(flags, status, cause, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert main(["hil", "run", str(EXAMPLE), "--endpoint", "tcp://127.0.0.1:*", *flags]) == status
    assert cause in "".join(capsys.readouterr())
