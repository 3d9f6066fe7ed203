import time

import pytest
from rich.cells import cell_len

from eih_agent.ground.client import _with_rows
from eih_agent.ground.polling import Glance
from eih_agent.ground.screen import draw
from eih_agent.ground.status_text import short, span
from tests.daemon.parts import DOCUMENT, WORK, Parts


def glance(folder, count, age_s=0.0):
    users = [{"id": f"[red]温度-{n}" + "x" * 40, "data_bits": n + 1, **WORK} for n in range(count)]
    hub = Parts(folder, DOCUMENT | {"user": users})
    status = _with_rows(hub.ask({"type": "glance", "count": 16}))
    return Glance(status, 0, time.monotonic() - age_s, 1.0)


def lines(glance, problem=None, size=(80, 24)):
    page = draw(glance, problem, *size)[0].plain.split("\n")
    assert len(page) <= size[1] and max(map(cell_len, page)) <= size[0]
    return page


@pytest.mark.parametrize(
    ("count", "rows", "footer"),
    [(0, 0, "0 users"), (4, 4, "4 users"), (16, 16, "16 users"), (500, 16, "users 1-16 of 500")],
)
def test_it_fits_80_by_24(tmp_path, count, rows, footer):
    page = lines(glance(tmp_path, count))
    assert page[0].startswith(" LIVE") and page[23].startswith(footer)
    assert sum(line.startswith("[red]温度-") and line[-4:-2] == "0." for line in page) == rows
    assert count < 500 or page[7].startswith("[red]温度-499")


def test_old_data_says_so(tmp_path):
    page = lines(glance(tmp_path, 4, age_s=30), "no answer")
    assert page[0].startswith(" OLD DATA: nothing heard for 3") and "no answer" in page[1]
    assert lines(None)[0].startswith(" NO DATA YET")


def test_outside_text_stays_text_and_many_alerts_leave_room(tmp_path):
    shown = glance(tmp_path, 16)
    shown.status["alerts"] = [{"kind": "unit_failed", "text": "\x1b[2J\n" * 20}] * 9
    page = lines(shown)
    assert all(line.isprintable() for line in page) and "\\x1b[2J" in page[6]
    assert "also: unit failed" in "".join(page) and page[23].startswith("users 1-1")
    assert lines(shown, size=(12, 3))


def test_short_cells():
    assert [short(v) for v in (0, 0.004, 999.4, 999.6, 98581.3)] == ["0", "0", "999", "1k", "98.6k"]
    assert [span(s) for s in (0.04, 74.2, 900, 7200)] == ["0.0 s", "74 s", "15 min", "2.0 h"]
