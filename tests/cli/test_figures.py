import csv
import json
import sys

import numpy as np
import pytest
from PIL import Image
from pytest import approx

import eih_agent.study
from eih_agent.cli import figures
from eih_agent.cli.main import main
from eih_agent.study.topologies import random_topologies
from tests.support import eih

HEADERS = {
    "schemes": "max_data_bits,optimum_s,no_mec_s,scheme_1_s,scheme_2_s,scheme_3_s",
    "eta": "compute_cps,eta,is_best,latency_s,storage_bits",
    "compute": "bandwidth_hz,compute_cps,latency_s,"
    "limit_latency_s,limit_compute_cps,min_compute_cps",
    "backhaul": "bandwidth_hz,backhaul_bps,latency_s",
}


def test_it_writes_four_pictures_and_their_numbers_for_the_seed(tmp_path):
    folder = tmp_path / "new" / "figures"
    done = eih("figures", folder, "--seed", 7, "--topologies", 2, "--json")
    assert done.returncode == 0, done.stderr
    assert done.stderr.endswith(f"[{'#' * 30}] 100%\n") and "Warning" not in done.stderr
    files = [str(folder / f"{name}.{kind}") for name in HEADERS for kind in ("png", "csv")]
    assert json.loads(done.stdout) == {"seed": 7, "topologies": 2, "files": files}
    assert sorted(map(str, folder.iterdir())) == sorted(files)
    for name, header in HEADERS.items():
        assert (folder / f"{name}.csv").read_text().splitlines()[0] == header
        with Image.open(folder / f"{name}.png") as image:
            pixels = np.asarray(image.convert("RGB"), dtype=int)
        assert np.mean(np.ptp(pixels, axis=2) > 60) > 0.005, f"{name} has no coloured curves"
    last = list(csv.DictReader((folder / "schemes.csv").read_text().splitlines()))[-1]
    data_bits = np.mean([users.data_bits.sum() for users in random_topologies(2, seed=7)])
    assert float(last["no_mec_s"]) == approx(data_bits / 10 / 5e5)


def test_missing_matplotlib_is_named_before_any_work(tmp_path, monkeypatch, capsys):
    monkeypatch.delattr(eih_agent.study, "plots", raising=False)
    monkeypatch.delitem(sys.modules, "eih_agent.study.plots", raising=False)
    for name in ["matplotlib", *(n for n in sys.modules if n.startswith("matplotlib."))]:
        monkeypatch.setitem(sys.modules, name, None)
    assert main(["figures", str(tmp_path / "out")]) == 1
    assert capsys.readouterr().err.startswith("eih: this needs matplotlib, from the 'ground' extra")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["out", "--topologies", "0"], "--topologies must be from 1 to 10000, not 0"),
        (["out", "--topologies", "10001"], "--topologies must be from 1 to 10000"),
        (["out", "--seed", "-1"], "--seed must be from 0"),
        (["notes"], "notes: is a file; name a folder"),
        (["notes/out"], "notes/out: cannot write there: Not a directory"),
    ],
)
def test_bad_input_exits_2_before_any_work(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes").write_text("mine")
    assert main(["figures", *words]) == 2
    assert capsys.readouterr().err.startswith(f"eih: {message}")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_file_that_cannot_be_replaced_is_named_and_nothing_is_left_behind(tmp_path, capsys):
    (tmp_path / "schemes.png").mkdir()
    assert main(["figures", str(tmp_path), "--topologies", "1"]) == 1
    assert "schemes.png: cannot write it: Is a directory" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["schemes.png"]


def test_on_a_terminal_the_bar_is_redrawn_in_place(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with figures._Progress(steps=2) as progress:
        assert list(progress.over(["a", "b"])) == ["a", "b"]
    bars = [f"\r[{'#' * 15 * n}{'.' * 15 * (2 - n)}] {50 * n:3}%" for n in range(3)]
    assert capsys.readouterr().err == "".join(bars) + "\n"
