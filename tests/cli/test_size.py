import json
import math

import numpy as np
import pytest
from pytest import approx

from eih_agent.cli.main import main
from eih_agent.estimation.prior import air_to_ground_efficiency
from eih_agent.settings.model import Radio
from tests.cli.test_plan import EXAMPLE, edited
from tests.support import eih


@pytest.fixture
def size(capsys):
    def run(*flags, path=EXAMPLE):
        assert main(["size", str(path), *flags]) == 0
        out = capsys.readouterr().out
        return json.loads(out) if "--json" in flags else " ".join(out.split())

    return run


def test_json_holds_the_worked_values():
    done = eih("size", EXAMPLE, "--deadline", "1 min", "--json")
    assert (done.returncode, done.stderr) == (0, "")

    def latency_s(compute_cps, backhaul_bps):  # lidar is split, and the rest are computed in full
        return (46.8e6 + 316e9 * 0.9 / 4800) / (backhaul_bps + compute_cps * 0.9 / 4800)

    assert json.loads(done.stdout) == {
        "deadline_s": 60,
        "feasible": True,
        "ruled_out_by": [],
        "meets_deadline": False,
        "latency_s": approx(73.773913),
        "limit_latency_s": approx(37.388592),
        "limit_compute_cps": approx(1.358703e10),
        "min_compute_cps": approx(6.76e9),
        "min_bandwidth_hz": None,
        "min_backhaul_bps": approx(867111.1),
        "ten_percent_saves_s": {
            "compute_cps": approx(latency_s(5e9, 5e5) - latency_s(5.5e9, 5e5)),
            "bandwidth_hz": 0,
            "backhaul_bps": approx(latency_s(5e9, 5e5) - latency_s(5e9, 5.5e5)),
        },
        "site": None,
    }


def test_a_person_gets_figures_that_are_rounded_up(size):
    text = size("--deadline", "60")
    assert "this hub misses it, and more compute would meet it" in text
    assert "compute_cps 5 Gcycles/s 6.76 Gcycles/s 4.517 s" in text
    assert "500 kHz none is enough 0 s" in text and "867.2 kbit/s" in text


def test_an_impossible_deadline_is_an_answer_that_names_the_resource(size):
    assert "ruled out by the bandwidth: the uploads alone take 37.3886 s" in size("--deadline=30")
    answer = size("--deadline=30", "--json")
    assert (answer["feasible"], answer["ruled_out_by"]) == (False, ["bandwidth_hz"])
    assert [answer[f"min_{key}"] for key in answer["ten_percent_saves_s"]] == [None] * 3


def test_a_hub_with_no_satellite_link_is_told_what_it_needs(size, tmp_path):
    path = edited(tmp_path, '"500 kbit/s"', "0")
    answer = size("--deadline=60", "--json", path=path)
    assert (answer["limit_latency_s"], answer["min_backhaul_bps"]) == (None, approx(867111.1))
    assert "takes for ever" in size("--deadline=60", path=path)


def test_the_deadline_comes_from_the_file_and_the_rate_includes_the_reserve(size, tmp_path):
    path = edited(
        tmp_path, "[hub]", "[control]\ndeadline_s = 60\n[hub]\nbackhaul_reserve_bps = 9e3"
    )
    assert size("--json", path=path)["min_backhaul_bps"] == approx(867111.1 + 9e3)
    assert size("--json", "--deadline=90", path=path)["meets_deadline"]


def test_a_site_is_sized_for_a_share_of_its_topologies(size, tmp_path):
    path = tmp_path / "site.toml"
    path.write_text(
        "hub = {bandwidth_hz = 1e4, backhaul_bps = 1e9, compute_cps = 0, position_m = [9,9,300]}\n"
        'user = [{id = "a", data_bits = 1e6, cycles_per_bit = 1, output_ratio = 0.5}]'
    )

    def upload_s(share):  # of a user on the ring that encloses this share of the disc
        place = (3000 * math.sqrt(share), 0, 0)
        return 100 / air_to_ground_efficiency((0, 0, 300), place, Radio())

    flags = f"--deadline={upload_s(0.3)}", "--radius=3 km", "--share=80%", "--topologies=400"
    answer = size(*flags, "--json", path=path)
    draws = np.sort(np.random.default_rng(0).random(400))
    assert answer["latency_s"] == approx(upload_s(draws[319]), rel=1e-5)
    assert answer["min_bandwidth_hz"] == approx(1e4 * upload_s(0.8) / upload_s(0.3), rel=0.1)
    assert answer["site"]["share_met"] == np.mean(draws <= 0.3)
    assert answer["ruled_out_by"] == ["bandwidth_hz"]


def test_the_seed_decides_the_draw(size):
    first, again, other = (size("--deadline=99", "--topologies=5", f"--seed={n}") for n in "112")
    assert first == again != other and "95% of 5 random topologies within 1000 m" in first


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "give --deadline, or set control.deadline_s"),
        (["--deadline=0"], "must be above 0"),
        (["--deadline=nan"], 'such as "90 s"'),
        (["--deadline=9", "--share=95"], "must be at most 1"),
        (["--deadline=9", "--radius=-1"], "must be at least 0"),
        (["--deadline=9", "--topologies=0"], "--topologies must be from 1"),
        (["--deadline=9", "--seed=-1"], "--seed must be at least 0"),
    ],
)
def test_bad_flags_exit_2_with_the_cause(flags, cause, capsys):
    try:
        status = main(["size", str(EXAMPLE), *flags])
    except SystemExit as leaving:
        status = leaving.code
    out, err = capsys.readouterr()
    assert (status, out) == (2, "") and cause in err
