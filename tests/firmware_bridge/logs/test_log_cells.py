"""Numbers, times and column names, one cell at a time."""

from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.logs.cells import Numbers, is_missing
from firmware_bridge.logs.columns import SNR, TIME, USER
from firmware_bridge.logs.times import Clock


@pytest.mark.parametrize(
    ("value", "spellings"),
    [
        (-12.5, ["-12.5", "-12,5", "−12.5", "–12,5", "(12.5)", "12.5-", "-1,25E+01", "'-12.5"]),
        (-12.5, ["-12.5 dB", "-12,5dB", "−12,5\u202fdB", "－１２．５", "- 12.5"]),
        (1234567.5, ["1,234,567.5", "1.234.567,5", "1 234 567,5", "1'234'567.5", "1234567,5"]),
        (0.125, ["0,125", ",125", "+.125"]),
    ],
)
def test_spellings_of_a_number(value, spellings):
    assert [Numbers().read(cell)[0] for cell in spellings] == [value] * len(spellings)


@pytest.mark.parametrize(
    "cell", ["", "nan", "inf", "1e999", "1_0", "1,2,3", "364, 365", "ca. 5", "<5", "5-7", "0x10"]
)
def test_what_is_not_a_number(cell):
    assert Numbers().read(cell) is None


@pytest.mark.parametrize(
    ("others", "cell", "value", "doubtful"),
    [
        (["0,5"], "1,234", 1.234, False),
        (["0,5"], "1.234", 1234, False),
        (["0.5"], "1,234", 1234, False),
        (["1,234,567"], "1,234", 1234, False),
        (["1.234.567"], "1.234", 1234, False),
        ([], "1.234", 1.234, False),
        ([], "1,234", 1.234, True),
    ],
)
def test_the_column_settles_a_thousands_mark(others, cell, value, doubtful):
    numbers = Numbers(others)
    assert numbers.read(cell) == (value, "")
    assert bool(numbers.doubtful) == doubtful
    assert Numbers(others, small=True).read(cell) == (1.234, "")


def test_missing_marks():
    marks = ["", "-", "--", "—", "?", "n/a", "NA", "NaN", "null", "None", "#N/A", "#DIV/0!"]
    assert all(map(is_missing, marks))
    assert not any(map(is_missing, ["0", "-1", "#3", "node"]))


def elapsed(cells, name="time"):
    clock = Clock(name, cells)
    times = [clock.read(cell) for cell in cells]
    return [time - times[0] for time in times]


# They pass noon, midnight and the end of a month, on days that could also be months.
START = datetime(2025, 3, 31, 11, 59, 58, tzinfo=UTC)
STEPS = [0, 3, 30000, 43201, 43203, 70000, 100000, 130000]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%dT%H:%M:%S%z", "%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%d %H:%M:%S,%f", "%Y%m%dT%H%M%SZ"),
        *("%Y.%m.%d_%H.%M.%S", "%Y/%m/%d %H:%M:%S UTC", "%Y%m%d%H%M%S", "%Y-%m-%d_%H-%M-%S"),
        *("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M:%S", "%d.%m.%Y, %H:%M:%S"),
        *("%d %B %Y %H:%M:%S", "%d-%b-%y %H:%M:%S", "%b %d, %Y @ %H:%M:%S.%f", "%b %d %H:%M:%S"),
        *("%a, %d %b %Y %H:%M:%S GMT", "%a %b %d %H:%M:%S UTC %Y", "%d/%b/%Y:%H:%M:%S %z"),
        *("%H:%M:%S", "%I:%M:%S %p", "%H.%M.%S", "[%H:%M:%S.%f]", "%d %b %H:%M:%S"),
        *("%Y%m%d_%H%M%S", "%Y-%b-%d %H:%M:%S", "%d/%m/%YT%H:%M:%S", "%d %b %YT%H:%M:%S"),
    ],
)
def test_spellings_of_a_time(form, order):
    steps = STEPS[::order]
    cells = [(START + timedelta(seconds=step)).strftime(form) for step in steps]
    assert elapsed(cells) == [step - steps[0] for step in steps]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("time", ["1743069003", "1743069004.5"]),
        ("time", ["1743069003000", "1743069004500"]),
        ("time", ["1743069003000000", "1743069004500000"]),
        ("time", ["1743069003000000000", "1743069004500000000"]),
        ("time_ns", ["20010101010101", "20011601010101"]),
        ("time_ms", ["0", "1500"]),
        ("timeMs", ["0", "1500"]),
        ("Time [min]", ["1", "1,025"]),
        ("t/ms", ["0", "1500"]),
        ("time", ["500 ms", "2 s"]),
        ("time", ["59:59.0", "00:00.5"]),
        ("time", ["25:00:00", "25:00:01.5"]),
        ("time", ["45743.5", "45743.50001736"]),
        ("time", ["45743.5", "45745"]),
        ("time", ["2025-03-30T01:59:59+01:00", "2025-03-30T03:00:00.5+02:00"]),
        ("time", ["2025-03-30 01:59:59 CET", "2025-03-30 03:00:00.5 CEST"]),
        ("time", ["2025-03-30T06:00:00+05:30", "2025-03-29T19:30:01.500000000-0500"]),
        ("time", ["01/02/2025 23:59:59", "02/02/2025 00:00:00.5"]),
        ("time", ["02/01/2025 23:59:59", "02/02/2025 00:00:00.5"]),
    ],
)
def test_a_second_and_a_half(name, cells):
    assert elapsed(cells, name) == pytest.approx([0, 1.5], abs=1e-3)


def test_a_guess_at_the_order_of_day_and_month_is_reported():
    clock = Clock("time")
    assert clock.read("01/02/2025 10:00") - clock.read("05/02/2025 10:00") == -4 * 86400
    assert "day first" in clock.doubt


@pytest.mark.parametrize("cell", ["", "Total", "2025-02-30 10:00", "13/13/2025", "10:61", "5 dB"])
def test_what_is_not_a_time(cell):
    assert Clock("time").read(cell) is None


@given(
    st.lists(st.sampled_from([*"0159-/.:, T+z٣²", "2025", "12", "31", "mar", "pm"])).map("".join)
)
def test_any_cell_is_a_bounded_time_or_none(cell):
    time_s = Clock("time", [cell]).read(cell)
    assert time_s is None or abs(time_s) < 1e12


@pytest.mark.parametrize(
    ("column", "names", "others"),
    [
        (
            SNR,
            ["snr_db", "RS SNR", "lte.lSinr", "LTE.LSINR", "SNR (dB)", "S/N"],
            ["PSNR", "gps_nr"],
        ),
        (TIME, ["t", "time_s", "@timestamp", "Time(sec)", "GPS Time"], ["airtime", "ping time"]),
        (USER, ["user", "UE ID", "userId", "identity", "devEUI", "RNTI"], ["CellID", "NODEHEX"]),
    ],
)
def test_usual_names(column, names, others):
    assert [column.find([*others, name]) for name in names] == [len(others)] * len(names)
