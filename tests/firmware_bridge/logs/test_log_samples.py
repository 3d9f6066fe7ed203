"""Whole files: each way of saving one gives the clean file's samples."""

import csv
import gzip
import io
import math
import random
import subprocess
import sys
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_bridge.logs import LogError
from firmware_bridge.logs.columns import SNR, TIME, USER
from firmware_bridge.logs.samples import Samples
from firmware_bridge.logs.text import MAX_LINE_CHARS, Lines

HEADER = "time,user,snr\n"
BODY = "0,Zoë,12.5\n1,b,-3\n2.5,Zoë,7\n"
CLEAN = HEADER + BODY
SAMPLES = [(0, "Zoë", 12.5), (1, "b", -3), (2.5, "Zoë", 7)]


def opened(content):
    raw = content.encode() if isinstance(content, str) else content
    return Samples(Lines(io.BufferedReader(io.BytesIO(raw))), SNR, TIME, USER, small=True)


def read(content):
    samples = opened(content)
    return [(each.time_s, each.user, each.value) for each in samples], samples


def skips(samples):
    return {reason: (tally.rows, tally.first_line) for reason, tally in samples.skipped.items()}


SAME = {
    **{
        codec: CLEAN.encode(codec)
        for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "decomposed accents": CLEAN.replace("ë", "e\u0308"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "blank lines": CLEAN.replace("\n", "\r\n \r\n,,\r\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'time,user,snr\n0,Zoë,"12,5"\n1,b,-3\n"2,5",Zoë,7\n',
    "commas in names": "SNR, dB;Time, s;User\n12,5;0;Zoë\n-3;1;b\n7;2,5;Zoë\n",
    "Excel's hint": "sep=~\n" + CLEAN.replace(",", "~"),
    "trailing separators": HEADER + BODY.replace("\n", ",\n"),
    "trailing separator in the header": "time,user,snr,\n" + BODY,
    "single spaces": CLEAN.replace(",", " "),
    "aligned": "Time (s)  User ID  RS SNR\n  0  Zoë  12.5 dB\n  1  b    -3 dB\n2.5  Zoë   7 dB\n",
    "Markdown": "```\n|time|user|snr|\n|---|---|---|\n|0|Zoë|12.5|\n|1|b|-3|\n|2.5|Zoë|7|\n```\n",
    "commented header": "# SNR log\n# " + CLEAN.replace(",", " "),
    "comments": HEADER + "# it's 5\" up\n" + BODY + "# 3,b,9\n// end\n",
    "title": "SNR by user, over time\n\n" + CLEAN,
    "padded title": "SNR log,,\nExported,2025-03-27,\nMetric,SNR,\n,,\n" + CLEAN,
    "group names": "When,Link,Link\n" + CLEAN,
    "units": "time,user,snr\nms,,dB\n0,Zoë,12.5\n1000,b,-3\n2500,Zoë,7\n",
    "footer": CLEAN + "Total,,16.5\n3.5,Mean,5.5\n\nExported by a tool\n3 rows\n",
    "joined files": CLEAN.replace("1,b", "\ufeff" + HEADER + "1,b"),
    "joined, columns moved": HEADER + "0,Zoë,12.5\nsnr,time,user\n-3,1,b\n7,2.5,Zoë\n",
    "power cut padding": CLEAN + "\0" * (2 * MAX_LINE_CHARS),
    "colours": CLEAN.replace("12.5", "\x1b[32m12.5\x1b[0m"),
    "line break in a cell": 'n,time,user,snr\n"a\n\nb",0,Zoë,12.5\n,1,b,-3\n,2.5,Zoë,7\n',
    "stray quote": 'time,user,snr,n\n0,Zoë,12.5,"a\n1,b,-3,\n2.5,Zoë,7,"c"\n',
}


@pytest.mark.parametrize("name", SAME)
def test_gives_the_clean_files_samples(name):
    found, samples = read(SAME[name])
    assert (found, samples.skipped, samples.warnings) == (SAMPLES, {}, [])


def test_a_guessed_code_page_is_reported():
    found, samples = read(CLEAN.encode("cp1252"))
    assert found == SAMPLES
    assert "Windows-1252" in samples.warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        "Date;Time;SNR\n27.03.2025;23:59:59;1\n29.03.2025;00:00:01;2\n",
        "date time snr\n2025-03-27 23:59:59 1\n2025-03-29 00:00:01 2\n",
        "time snr\n2025-03-27 23:59:59 1\n2025-03-29 00:00:01 2\n",
    ],
)
def test_date_and_time_apart(text):
    (first, second), _ = read(text)
    assert (second[0] - first[0], first[2], second[2]) == (86402, 1, 2)


@pytest.mark.parametrize("text", ["snr\n1.5\nn/a\n2\n", "SNR log\nsnr\n1,5\n-\n2\nEnd\n"])
def test_one_column(text):
    found, samples = read(text)
    assert found == [(None, "user", 1.5), (None, "user", 2)]
    assert list(samples.skipped) == ["no value"]


def test_users_that_look_like_comments_or_summaries():
    found, _ = read("user,time,snr\n#1,0,5\nMax,1,6\n")
    assert found == [(0, "#1", 5), (1, "Max", 6)]


def test_each_skipped_row_has_its_reason_and_line():
    found, samples = read(
        CLEAN + "3,b,n/a\n4,b,\n5,b,oops\nsoon,b,1\n6,,1\n7,b,1,5\nreboot\n8,b,2\n9,b"
    )
    assert found == [*SAMPLES, (8, "b", 2)]
    assert skips(samples) == {
        "no value": (2, 5),
        "unreadable value": (1, 7),
        "unreadable time": (1, 8),
        "no user": (1, 9),
        "does not line up": (1, 10),
        "not a row of data": (1, 11),
        "cut short": (1, 13),
    }


def test_a_torn_number_is_no_sample():
    found, samples = read("time,snr,rsrp\n0,12,-90\n1,13,-90\n2,1")
    assert [value for *_, value in found] == [12, 13]
    assert skips(samples) == {"cut short": (1, 4)}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("time,snr\n0,12,5\n1,13,5\n", [12, 13]),
        ("time,snr,note\n0,12\n1,13,x\n2,14,y\n", [12, 13, 14]),
        ("time snr rsrp\n0 12 -90\n1    -50\n2 14 -90\n", [12, 14]),
    ],
)
def test_rows_that_do_not_line_up_are_reported(text, values):
    found, samples = read(text)
    assert [value for *_, value in found] == values
    assert "do not line up" in samples.warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (" \n", "empty"),
        (gzip.compress(CLEAN.encode()), "gzip"),
        (b"PK\x03\x04\x14\x00", "xlsx"),
        (random.Random(0).randbytes(3000), "binary"),
        ('{"time": 0, "snr": 5}\n', "JSON"),
        (BODY, "no header.*line 1"),
        ("time,user,level\n" + BODY, "no SNR column among 'time', 'user', 'level'"),
        ("time,snr,sinr\n0,1,2\n", "several.*'snr', 'sinr'"),
        ("ue,device,snr\n0,1,2\n", "several.*user: 'ue', 'device'"),
        (CLEAN + "x" * MAX_LINE_CHARS, "longer than the limit"),
        ("user,snr\n" + "".join(f"u{n},1\n" for n in range(10_001)), "10,000 users"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_errors_name_the_cause(content, message):
    with pytest.raises(LogError, match=message):
        read(content)


def test_memory_does_not_grow_with_the_log():
    def peak(rows):
        samples = opened(HEADER + "1,a,5\n2,a,\n" * rows)
        tracemalloc.start()
        try:
            assert sum(1 for _ in samples) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(4000) < peak(1000) + 20_000


def test_needs_neither_numpy_nor_the_agent():
    code = "import sys, firmware_bridge.logs.samples; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "eih_agent"} & set(loaded)


@settings(max_examples=60)
@given(
    rows=st.lists(
        st.tuples(
            st.integers(0, 10**6),
            st.text('ab é,;|"\t\n', max_size=5).map("u{}x".format),
            st.integers(-400, 400).map(lambda eighths: eighths / 8),
        ),
        min_size=1,
        max_size=8,
    ),
    order=st.permutations(range(3)),
    separator=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    mark=st.sampled_from(".,"),
    codec=st.sampled_from(["utf-8", "utf-16", "utf-16-be", "cp1252"]),
    title=st.sampled_from(["", "Flight 3\n", "SNR, by user\n\n"]),
)
def test_reads_what_the_csv_module_writes(rows, order, separator, quoting, mark, codec, title):
    text = io.StringIO()
    table = [("time", "user", "snr"), *((t, u, str(v).replace(".", mark)) for t, u, v in rows)]
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerows([row[place] for place in order] for row in table)
    assert read((title + text.getvalue()).encode(codec))[0] == rows


PIECES = [
    *(bytes([byte]) for byte in b',;\t| "\n\r#.-:(019\x00\xff\xe9'),
    *(b"snr", b"time", b"user", b"date", b"dB", b"sep=", b"1e400", b"2025-03-27", b"\xff\xfe"),
    CLEAN.encode(),
]


@settings(max_examples=200)
@given(st.sampled_from([b"", CLEAN.encode()]), st.lists(st.sampled_from(PIECES), max_size=40))
def test_any_file_gives_samples_or_the_clear_error(start, pieces):
    try:
        found, _ = read(start + b"".join(pieces))
    except LogError as error:
        assert str(error).isprintable()
    else:
        assert all(user and math.isfinite(value + (time or 0)) for time, user, value in found)
