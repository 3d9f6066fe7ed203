import json
import math
import random
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest

from eih_agent.cli.main import main
from eih_agent.control.controller import Controller
from eih_agent.record import format as form
from eih_agent.record.reader import Record
from eih_agent.report.charts import Charts, Curve
from eih_agent.report.timeline import Timeline
from tests.records import SAMPLE, SAMPLE_SCENARIO, blocks_of, entries_of, of_kind, write

SECTIONS = ["Bottleneck", "Progress", "On the sensors", "Storage", "Satellite rate", "Shares"]
SECTIONS += ["η", "SNR and its estimate", "Events", "Users"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def draw(tmp_path, capsys):
    def draw(*args):
        path = tmp_path / "page.html"
        assert main(["report", "--json", "-o", str(path), *map(str, args)]) == 0
        page = Page(path)
        assert set(SECTIONS) <= set(page.texts)
        assert not {"script", "link", "img", "iframe"} & page.tags
        assert not {"href", "src"} & dict(page.attributes).keys()
        assert not any("nan" in v or "inf" in v for k, v in page.attributes if k in ("d", "style"))
        return json.loads(capsys.readouterr().out), page

    return draw


def made_up(users, times_s, left=lambda time_s: 1 - time_s / 100):
    """A flight with known curves. User n begins with n + 1 Mbit and holds n + 1 kHz."""
    sizes = np.arange(1.0, len(users) + 1)
    entries = [entries_of(SAMPLE)[0]]
    for time_s in times_s:
        waiting = sizes * 1e6 * max(0, left(time_s))
        done, zero = sizes * 1e6 - waiting, 0 * sizes
        table = np.array([waiting, zero, zero, done, done / 2, zero + 1, zero + 2], "<f4")
        view = {"users": users, "table": table.tobytes(), "reported_bps": 5, "estimated_bps": 7}
        view |= {"satellite_down": False, "latency_s": 100 - time_s}
        view["bottleneck"] = "access" if time_s < 75 else "compute"
        shares = dict.fromkeys(("bandwidth_hz", "backhaul_bps", "compute_cps"), sizes * 1e3)
        entries += [
            [form.VIEW, time_s, view],
            [form.SCHEDULE, time_s, {"users": users, "eta": zero + 0.25, **shares}],
            [form.EVENT, time_s, {"name": "user_parked", "details": {"user": users[0]}}],
        ]
    return entries


def test_a_removed_user_keeps_its_totals_and_its_stranded_data_is_told(draw, tmp_path):
    def view(time_s, **users):  # waiting, raw, output, received, sent
        table = np.array([[*row, 1, 1] for row in users.values()], "<f4").T.tobytes()
        fixed = {"reported_bps": 5, "estimated_bps": 7, "satellite_down": False, "latency_s": 9}
        return [form.VIEW, time_s, {"users": [*users], "table": table, "bottleneck": ""} | fixed]

    a = 0, 0, 0, 1000, 1000
    entries = [entries_of(SAMPLE)[0], view(1, a=a, b=(0, 300, 0, 800, 500)), view(2, a=a)]
    result, page = draw(write(tmp_path / "one", entries))
    assert (result["received_bits"], result["sent_bits"]) == (1800, 1500)
    assert "300 bit of removed users stayed stranded" in " ".join(page.texts)
    result, page = draw(write(tmp_path / "two", [*entries, view(3, a=a, b=(0, 0, 0, 0, 300))]))
    assert (result["received_bits"], result["sent_bits"]) == (1800, 1800)
    assert "stranded" not in " ".join(page.texts)


def test_version_1_draws_whole_without_the_controller(draw, monkeypatch):
    monkeypatch.setattr(Controller, "__init__", None)
    result, page = draw(SAMPLE)
    assert result["losses"] == []
    assert result["received_bits"] == pytest.approx(40e6)
    assert 75 <= result["latency_s"] < 150  # the radio alone needs 75 s
    assert {"cam", "late", "satellite down", "satellite up", "settings changed"} <= set(page.texts)
    timeline = Timeline(Record([SAMPLE]))
    assert timeline.overview.satellite_down_s == pytest.approx(12, abs=4)
    assert timeline.levels["mean_efficiency"][:, -1] == pytest.approx([6, 4])
    assert timeline.shares["bandwidth_hz"].sum(axis=0).max() == pytest.approx(100e3, rel=0.1)


def test_a_scenario_draws_as_its_simulation_ends(draw, capsys):
    result, _ = draw(SAMPLE_SCENARIO, "--policy", "replan")
    main(["simulate", str(SAMPLE_SCENARIO), "--policy", "replan", "--json"])
    flown = json.loads(capsys.readouterr().out)
    for key in "latency_s", "predicted_s", "peak_storage_bits":
        assert result[key] == flown[key]
    assert result["sent_bits"] == pytest.approx(sum(user["sent_bits"] for user in flown["users"]))


def test_curves_and_summary_are_those_of_the_record(draw, tmp_path):
    path = write(tmp_path / "r", made_up([f"s{n}" for n in range(10)], range(101)))
    timeline = Timeline(Record([path]))
    assert timeline.drawn == [f"s{n}" for n in range(3, 10)]
    assert timeline.times_s[40] == pytest.approx(40)
    sizes = np.array([4, 5, 6, 7, 8, 9, 10, 1 + 2 + 3])
    assert timeline.levels["waiting_bits"][:, 40] == pytest.approx(sizes * 0.6e6)
    assert timeline.shares["compute_cps"][:, 40] == pytest.approx(sizes * 1e3)
    assert timeline.shares["eta"][:, 40] == pytest.approx([0.25] * 8)
    assert timeline.bottlenecks == ["access"] * 75 + ["compute"] * 26
    assert draw(path)[0]["summary"] == [
        "55 Mbit from 10 users had left the hub after 100.0 s, just as predicted at the start.",
        "The bottleneck was the radio for 75%, and the CPU for 25% of the working time.",
        "Computing on board spared the satellite 50% of the data: it carried 27.5 Mbit.",
        "On the way: a user was parked for a dead link 101 times.",
        "The record has no end: the agent is still running, or was cut off.",
    ]
    assert "the other 9, on average" in draw(path, "--user", "s0")[1].texts


def test_a_chart_puts_values_where_its_axis_says_and_breaks_at_a_hole():
    values = np.array([0, 50, math.nan, 100, 100])
    chart = Charts(np.linspace(0, 40, 5)).plot("t", [Curve("a", "u0", values)], "bit")
    assert 'd="M0,400 250,200h0M750,0 1000,0h0"' in chart
    assert 'bottom:50.0%">50 bit<' in chart
    assert 'left:75.0%">30 s<' in chart


def test_a_hole_is_left_blank_and_named(draw, tmp_path):
    blocks = blocks_of(made_up(["a"], range(101)))
    (path := tmp_path / "r").write_bytes(b"".join(blocks[: 1 + 3 * 21] + blocks[1 + 3 * 40 :]))
    waiting = Timeline(Record([path])).levels["waiting_bits"][0]
    assert 0.15 < np.isnan(waiting).mean() < 0.21
    result, page = draw(path)
    assert "57 entries between 20.00 s and 40.00 s" in result["summary"][-2]
    assert "record gap" in page.texts


def test_runs_of_the_agent_lie_end_to_end(draw, tmp_path):
    for run in 1, 2:
        write(tmp_path / form.segment_name(run, 1), made_up(["a", "b"], range(0, 51, 10)))
    result, page = draw(tmp_path)
    assert result["summary"][0].startswith("The upload was not finished at 100.0 s: 1.5 Mbit")
    assert (result["latency_s"], result["losses"]) == (None, [])
    assert "agent restarted" in page.texts


def test_the_page_is_bounded_for_many_users_and_hours(draw, tmp_path):
    rng = random.Random(1)
    entries = made_up([f"s{n}" for n in range(500)], range(0, 36_000, 96), lambda _: rng.random())
    draw(write(tmp_path / "r", entries))
    assert (tmp_path / "page.html").stat().st_size < 400_000


def test_ids_stay_text(draw, tmp_path):
    users = ["</title><script>x</script>", '"><img src=x>', "a&amp;b", "\x1b[2J\u202e"]
    _, page = draw(write(tmp_path / "<img>", made_up(users, range(0, 101, 20))))
    assert {*users[:3], r"\x1b[2J\u202e", "<img>"} <= set(page.texts)


@pytest.mark.parametrize("kept", [1, 2, 3])
@pytest.mark.parametrize("users", [[], ["a"]])
def test_a_record_of_next_to_nothing_draws(draw, tmp_path, kept, users):
    entries = made_up(["a"], [0])
    if not users:
        entries[1][2] |= {"users": [], "table": b""}
        entries[2][2] = {key: [] for key in entries[2][2]}
    assert draw(write(tmp_path / "r", entries[:kept]))[0]["received_bits"] == 0


@pytest.mark.parametrize("command", ["report", "replay"])
def test_nonsense_behind_a_good_checksum_never_gives_a_traceback(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, statuses = random.Random(1), set()
    for kind in sorted({entry[0] for entry in entries_of(SAMPLE)} - {form.STOP}) * 4:
        entries = entries_of(SAMPLE)[:30]
        content = rng.choice(of_kind(entries, kind))[2]
        nonsense = [None, "x", -1, math.nan, math.inf, [], [[1]], {"a": 1}, b"\xff" * 56]
        content[rng.choice(sorted(content))] = rng.choice(nonsense)
        statuses.add(main([command, str(write(tmp_path / "r", entries))]))
    assert 2 in statuses


def test_it_replaces_only_its_own_pages(draw, tmp_path, capsys):
    record = shutil.copy(SAMPLE, tmp_path)
    draw(record)
    draw(record)
    for args, message in [
        (["-o", record], "is not a page from"),
        (["-o", tmp_path], "is a folder"),
        (["-o", tmp_path / "no" / "page.html"], "there is no folder"),
        (["-o", tmp_path / "page.html", "--seed", 1], "are for a scenario"),
        (["-o", tmp_path / "page.html", "--user", "x"], "has no user 'x'"),
    ]:
        assert main(["report", record, *map(str, args)]) == 2
        assert message in capsys.readouterr().err
    assert (tmp_path / SAMPLE.name).read_bytes() == SAMPLE.read_bytes()
