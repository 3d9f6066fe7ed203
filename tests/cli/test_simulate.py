import json
import shutil

import pytest

from eih_agent.cli.main import main
from tests.hubs import OPTIMUM_S, WORKED_EXAMPLE
from tests.records import SAMPLE_SCENARIO


def simulate(capsys, *args, status=0):
    assert main(["simulate", "--json", *map(str, args)]) == status
    out, err = capsys.readouterr()
    return json.loads(out) if out else err


def test_the_papers_plan_takes_the_papers_time(capsys):
    result = simulate(capsys, WORKED_EXAMPLE, "--policy", "once")
    assert result["latency_s"] == pytest.approx(OPTIMUM_S, rel=1e-3)
    assert result["policy"] == "once"


def test_recording_changes_nothing_and_a_seed_fixes_every_byte(tmp_path, capsys):
    (file := tmp_path / "fading.toml").write_text(
        SAMPLE_SCENARIO.read_text().replace("spectral_efficiency = 6", "snr_db = 20")
    )
    plain = simulate(capsys, file, "--seed", 1)
    assert simulate(capsys, file, "--seed", 2, "--record", tmp_path / "a") != plain
    assert simulate(capsys, file, "--seed", 1, "--record", tmp_path / "a") == plain
    page = tmp_path / "page.html"
    assert simulate(capsys, file, "--seed", 1, "--record", tmp_path, "--report", page) == plain
    assert (tmp_path / "a").read_bytes() == (tmp_path / "000001-000001.eihrec").read_bytes()
    assert f"{plain['latency_s']:.1f} s" in page.read_text("utf-8")
    assert main(["replay", str(tmp_path / "a")]) == 0


def test_a_mission_that_does_not_end_fails_but_is_drawn(tmp_path, capsys):
    (file := tmp_path / "short.toml").write_text(
        SAMPLE_SCENARIO.read_text().replace("report_s = 4", "report_s = 4\nlimit_s = 16")
    )
    assert simulate(capsys, file, "--report", tmp_path / "p.html", status=1)["latency_s"] is None
    assert "was not finished at 16.0 s" in (tmp_path / "p.html").read_text("utf-8")


@pytest.mark.parametrize("flag", ["--record", "--report"])
def test_the_scenario_is_never_written_over(tmp_path, capsys, flag):
    file = shutil.copy(SAMPLE_SCENARIO, tmp_path)
    assert "exists and is not" in simulate(capsys, file, flag, file, status=2)
    assert (tmp_path / SAMPLE_SCENARIO.name).read_bytes() == SAMPLE_SCENARIO.read_bytes()


def test_the_baselines_share_the_air_as_they_say(tmp_path, capsys):
    user = 'data_bits = "{} Mbit"\ncycles_per_bit = 1\noutput_ratio = 1\nspectral_efficiency = {}'
    (file := tmp_path / "two.toml").write_text(
        "[hub]\nbandwidth_hz = 1e6\nbackhaul_bps = 1e9\ncompute_cps = 1e9\n"
        f'[[user]]\nid = "long"\n{user.format(8, 1)}\n[[user]]\nid = "short"\n{user.format(8, 4)}\n'
    )
    baselines = simulate(capsys, file, "--baselines")["baselines"]
    # 8 s and 2 s of air. In equal shares the short one ends at 4 s.
    assert baselines["equal"] == pytest.approx({"latency_s": 10, "mean_finish_s": 7}, rel=1e-3)
    assert baselines["fair"]["latency_s"] == pytest.approx(10, rel=1e-3)
    assert main(["simulate", str(file), "--baselines"]) == 0
    assert "no controller, equal radio" in capsys.readouterr().out
