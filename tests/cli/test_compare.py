import json
from pathlib import Path

import pytest
from pytest import approx

from eih_agent.cli.main import main
from tests.support import eih

EXAMPLE = Path(__file__).parents[2] / "config/worked-example.toml"
HUB, USER = "compute_cps = 5e9", 'id = "cam-1"'


@pytest.fixture
def run(tmp_path, capsys):
    """A command's text and JSON for a scenario."""

    def both(text, command="compare"):
        path = tmp_path / "hub.toml"
        path.write_text(text)
        assert main([command, str(path)]) == 0
        words = " ".join(capsys.readouterr().out.split())
        assert main([command, str(path), "--json"]) == 0
        return words, json.loads(capsys.readouterr().out)

    return both


def test_json_holds_each_scheme():
    done = eih("compare", EXAMPLE, "--json")
    assert (done.returncode, done.stderr) == (0, "")
    result = json.loads(done.stdout)
    # On a quarter of the hub, the slowest user is cam-2 with stages at once, and lidar in turn.
    at_once = 60e6 / (125e3 + 0.98 * 1.25e9 / 3000)
    in_turn = 40e6 / (125e3 * 10.2) + 40e6 * 4800 / 1.25e9 + 4e6 / 125e3
    expected = {"optimum": 73.773913, "no_mec": 400, "scheme_1": 143.468}
    expected |= {"scheme_2": at_once, "scheme_3": in_turn}
    assert result["schemes"] == [
        {
            "id": name,
            "latency_s": approx(s, 1e-5),
            "ratio": approx(s / 73.7739, 1e-5),
            "exact": True,
        }
        for name, s in expected.items()
    ]
    assert (result["ignored"], result["planned_latency_s"]) == ([], approx(73.773913))


def test_a_person_gets_a_table_and_no_needless_note(run):
    text, _ = run(EXAMPLE.read_text().replace(HUB, f'{HUB}\nstorage_bits = "8 GB"'))
    assert "No MEC no computing, optimal shares 400 s 5.42x" in text
    assert text.endswith("216.973 s 2.94x")


@pytest.mark.parametrize(
    ("after", "key", "value"),
    [
        (HUB, "subchannel_hz", 1e5),
        (HUB, "storage_bits", 1e6),
        (USER, "priority", 1),
        (USER, "max_compute_cps", 1e8),
        (USER, "max_bandwidth_hz", 1e4),
        (USER, "snr_bandwidth_hz", 1e3),
        (USER, "eta", 0),
    ],
)
def test_what_the_baselines_lack_is_named_and_left_out_of_every_row(run, after, key, value):
    limited = EXAMPLE.read_text().replace(after, f"{after}\n{key} = {value}")
    text, result = run(limited)
    assert f"The baselines do not model {key}." in text
    assert result["ignored"] == [key]
    assert result["schemes"] == run(EXAMPLE.read_text())[1]["schemes"]
    assert result["planned_latency_s"] == approx(run(limited, "plan")[1]["latency_s"])


def test_a_searched_scheme_1_says_so(run):
    user = "data_bits = 1e6\ncycles_per_bit = 2000\noutput_ratio = 0.1\n"
    text, result = run(
        EXAMPLE.read_text() + "".join(f'[[user]]\nid="{n}"\n{user}' for n in range(30))
    )
    assert "Scheme 1 comes from a local search" in text
    assert [row["id"] for row in result["schemes"] if not row["exact"]] == ["scheme_1"]


def test_no_satellite_and_no_users_give_no_ratio(run):
    text, result = run(EXAMPLE.read_text().replace('"500 kbit/s"', "0"))
    assert text.count("never finishes -") == 5
    assert {(row["latency_s"], row["ratio"]) for row in result["schemes"]} == {(None, None)}
    text, result = run(EXAMPLE.read_text().partition("[[user]]")[0])
    assert "There is no data to send." in text
    assert {(row["latency_s"], row["ratio"]) for row in result["schemes"]} == {(0, None)}


def test_a_missing_file_exits_2(tmp_path, capsys):
    assert main(["compare", str(tmp_path / "none.toml")]) == 2
    assert "none.toml: cannot read it" in capsys.readouterr().err
