import csv
import math

import pytest

from eih_agent.errors import InputError
from eih_agent.settings.text import decode
from eih_agent.settings.trace_reader import read_backhaul_trace, read_channel_trace


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "trace.csv").write_text(text)
        return tmp_path / "trace.csv"

    return save


def plain(trace):
    return list(trace.time_s), list(trace.value), trace.period_s


def test_rows_are_sorted_merged_and_start_at_zero(saved):
    path = saved("time_s,user,snr_db\n104,a,3\n100,a,1\n102,a,0\n102,a,4\n101,b,10\n")
    traces = read_channel_trace(path)
    assert plain(traces["a"]) == ([0, 2, 4], [1, 2, 3], 6)
    assert plain(traces["b"]) == ([1], [10], 2)
    assert read_channel_trace(path)["b"].mean(snr_db=True) == pytest.approx(math.log2(11))


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        *(("backhaul_bps", "16000000"), ("BACKHAUL_BPS", "1.6e7"), ("Backhaul Bps", "16.000.000")),
        *(("backhaul_mbps", "16"), ("Upload (Mbit/s)", "16,0"), ("uplink_kbps", "16000")),
        *(("Rate [MB/s]", "2"), ("backhaulMBps", "2"), ("throughput_mbit_s", "16")),
        *(("rate_bytes_per_s", "2000000"), ("rate_kbit", "16000"), ("upload", "16 Mbps")),
        ("upload\ns;Mbit/s", "16"),
    ],
)
def test_the_rates_unit_is_honoured(saved, name, cell):
    trace = read_backhaul_trace(saved(f"time;{name}\n5;{cell}\n6;0\n"))
    assert plain(trace) == ([0, 1], [16e6, 0], 2)


def test_our_own_names_beat_other_candidates(saved):
    path = saved("timestamp,time_s,rnti,user,sinr,snr_db\n9,0,70,a,1,2\n")
    assert plain(read_channel_trace(path)["a"]) == ([0], [2], 1)


def test_skipped_rows_are_reported_and_the_row_before_holds(saved, caplog):
    trace = read_backhaul_trace(saved("time_s,backhaul_bps\n0,5\n1,n/a\n2,-1\n3,7\n4,8\n5,9\n"))
    assert plain(trace) == ([0, 3, 4, 5], [5, 7, 8, 9], 6)
    assert "no value (1 row, at line 3" in caplog.text
    assert "impossible value (1 row, at line 4" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,upload\n0,12.3\n", "states no unit.*backhaul_unit"),
        ("time,level\n0,12.3\n", "no rate column among 'time', 'level'.*backhaul_column"),
        ("time_s,backhaul_bps\n", "no rows of data"),
    ],
)
def test_errors_name_the_file_and_the_fix(saved, text, message):
    with pytest.raises(InputError, match=f"trace.csv: .*{message}"):
        read_backhaul_trace(saved(text))


def test_a_real_mission_reads_as_with_the_csv_module(shared):
    path = shared / "missions/ship-access-1/channel.csv"
    rows = list(csv.DictReader(path.read_text().splitlines()))
    traces = read_channel_trace(path)
    assert set(traces) == {row["user"] for row in rows}
    for user, trace in traces.items():
        own = [(float(row["time_s"]), float(row["snr_db"])) for row in rows if row["user"] == user]
        assert list(zip(trace.time_s, trace.value, strict=True)) == own


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_settings_decode_from_windows_encodings(codec):
    assert decode('id = "Zoë €"\r\n'.encode(codec)) == 'id = "Zoë €"\r\n'


def test_binary_settings_are_an_input_error():
    with pytest.raises(InputError, match="not text"):
        decode(b"PK\x03\x04")
