import json
from pathlib import Path

from pytest import approx

from eih_agent.cli.main import main
from tests.support import eih

EXAMPLE = Path(__file__).parents[2] / "config/worked-example.toml"


def edited(folder, old, new):
    path = folder / "hub.toml"
    path.write_text(EXAMPLE.read_text().replace(old, new))
    return str(path)


def test_json_holds_the_worked_values():
    done = eih("plan", EXAMPLE, "--json")
    assert (done.returncode, done.stderr) == (0, "")
    plan = json.loads(done.stdout)
    assert (plan["latency_s"], plan["bottleneck"]) == (approx(73.773913), "compute+backhaul")
    assert [user["id"] for user in plan["users"]] == ["cam-1", "cam-2", "lidar", "gas"]
    shares = [plan["users"][2][k] for k in ("bandwidth_hz", "backhaul_bps", "compute_cps", "eta")]
    assert shares == approx([53156.58, 407826.50, 7.166431e8, 0.275362], rel=2e-6)


def test_a_person_gets_a_table(capsys):
    assert main(["plan", str(EXAMPLE)]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "Latency: 73.7739 s Bottleneck: compute+backhaul" in text
    assert "lidar 53.16 kHz 407.8 kbit/s 716.6 Mcycles/s 27.5%" in text


def test_the_flag_overrides_the_files_preference(tmp_path, capsys):
    narrow = '[control]\nprefer = "fewest_satellite_bits"\n[hub]\nbandwidth_hz = 1e5'
    path = edited(tmp_path, '[hub]\nbandwidth_hz = "500 kHz"', narrow)
    for flags, eta in ([], [1, 1, 1, 1]), (["--prefer", "fewest_cycles"], [1, 0.206267, 0, 1]):
        main(["plan", path, "--json", *flags])
        users = json.loads(capsys.readouterr().out)["users"]
        assert [user["eta"] for user in users] == approx(eta, abs=1e-6)


def test_a_plan_that_never_finishes_says_so_in_words_and_in_strict_json(tmp_path, capsys):
    path = edited(tmp_path, '"500 kbit/s"', "0")
    main(["plan", path])
    assert "never finishes" in capsys.readouterr().out
    main(["plan", path, "--json"])
    assert json.loads(capsys.readouterr().out)["latency_s"] is None


def test_bad_input_exits_2_with_the_cause_and_no_terminal_escape(tmp_path, capsys):
    path = edited(tmp_path, "5e9", "\x1b[2J")
    assert main(["plan", path, "--json"]) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.startswith(f"eih: {path}: line 6: ") and "\x1b" not in err


def test_priorities_show_when_each_user_finishes(tmp_path, capsys):
    path = edited(tmp_path, 'id = "gas"', 'id = "gas"\npriority = 2')
    main(["plan", path, "--json"])
    plan = json.loads(capsys.readouterr().out)
    alone_s = 20e6 / (5e5 + 5e9 / 2000 * 0.92)
    ends = [user["finish_s"] for user in plan["users"]]
    assert ends == approx([plan["latency_s"]] * 3 + [alone_s])
    main(["plan", path])
    assert "89.3% 2 7.14286 s" in " ".join(capsys.readouterr().out.split())


def test_users_who_outnumber_the_subchannels_are_said_to_take_turns(tmp_path, capsys):
    for width, turns in ("150 kHz", True), ("125 kHz", False):
        path = edited(tmp_path, "[hub]", f'[hub]\nsubchannel_hz = "{width}"')
        main(["plan", path])
        assert ("take turns" in capsys.readouterr().out) == turns
        main(["plan", path, "--json"])
        assert json.loads(capsys.readouterr().out)["takes_turns"] == turns
