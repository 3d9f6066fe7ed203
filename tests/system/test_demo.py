"""`eih demo`, with the daemon and its units as real processes."""

import csv
import json
import os
import re
import shutil
import signal
from pathlib import Path
from subprocess import PIPE

import pytest

from tests.support import eih, running, wait_until
from tests.system.family import alive, children_of, needs_proc

JOINING = """
hub = {bandwidth_hz = 1e6, backhaul_bps = 1e6, compute_cps = 0}
event = [{at_s = 10, user = "late", joins = true}]
user = [
    {id = "early", data_bits = 5e6, cycles_per_bit = 1, output_ratio = 1, snr_db = 30},
    {id = "late", data_bits = 8e6, cycles_per_bit = 1, output_ratio = 1, snr_db = 30},
]
"""


def folder_of(children):
    return Path(re.search(r"/tmp/eih-\w+", "".join(children.values()))[0])


@needs_proc
def test_the_default_mission_ends_as_predicted_from_any_folder_and_leaves_nothing(tmp_path):
    (tmp_path / "numpy.py").write_text("raise SystemExit('shadowed')")
    environment = os.environ | {"PYTHONSAFEPATH": "1"}  # as the installed `eih` script has it
    options = {"cwd": tmp_path, "stdout": PIPE, "env": environment}
    with running("demo", "--speed", 40, "--json", **options) as demo:
        children = children_of(demo, 4)
        outcome = json.loads(demo.communicate()[0])
    assert demo.returncode == 0
    assert outcome["predicted_s"] == pytest.approx(73.773913)
    assert 1 - 1e-6 <= outcome["latency_s"] / outcome["predicted_s"] <= 1.05
    assert sum("eih_agent\0run" in command for command in children.values()) == 1
    assert sum("emulated_unit" in command for command in children.values()) == 3
    assert not alive(children) and not folder_of(children).exists()
    assert [path.name for path in tmp_path.iterdir()] == ["numpy.py"]


@needs_proc
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_a_demo_that_is_ended(number):
    with running("demo", "--speed", 1, stderr=PIPE) as demo:
        children = children_of(demo, 4)
        demo.send_signal(number)
        words = demo.communicate()[1]
    if number == signal.SIGKILL:
        wait_until(lambda: not alive(children))
        shutil.rmtree(folder_of(children))
    else:
        assert (demo.returncode, words.splitlines()[-1]) == (130, "eih: interrupted")
        assert not alive(children) and not folder_of(children).exists()


@needs_proc
def test_a_demo_whose_unit_dies_says_so_and_stops_the_rest():
    with running("demo", "--speed", 1, stderr=PIPE) as demo:
        children = children_of(demo, 4)
        os.kill(next(pid for pid in children if "compute" in children[pid]), signal.SIGKILL)
        assert "the compute process ended unasked" in demo.communicate()[1]
    assert demo.returncode == 1 and not alive(children)


def test_a_user_that_joins_in_flight_is_served_from_then_on(tmp_path):
    (tmp_path / "joining.toml").write_text(JOINING)
    done = eih("demo", tmp_path / "joining.toml", "--speed", 25, "--json")
    assert done.returncode == 0, done.stderr
    early, late = json.loads(done.stdout)["users"]
    assert early["finished_s"] < late["finished_s"]
    assert late["sent_bits"] == pytest.approx(8e6)
    assert late["finished_s"] >= 10 + 8 - 1e-3


@pytest.mark.slow
def test_a_mission_of_real_measurements_ends_near_its_bound(shared):
    with (shared / "missions/bounds.csv").open() as file:
        bounds_s = {row["mission"]: float(row["bound_s"]) for row in csv.DictReader(file)}
    mission = shared / "missions/drone-backhaul-2/mission.toml"
    done = eih("demo", mission, "--speed", 10, "--json")
    assert done.returncode == 0, done.stderr
    assert 1 <= json.loads(done.stdout)["latency_s"] / bounds_s["drone-backhaul-2"] <= 1.45
