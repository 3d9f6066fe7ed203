"""The readers of srsRAN, iw, ChirpStack and tables."""

import io
import json
import tracemalloc
from functools import partial
from itertools import chain, repeat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_bridge.logs import LogError
from firmware_bridge.logs.columns import SNR, TIME, USER
from firmware_bridge.protocol import UnitMessage, decode_from_unit, encode
from firmware_bridge.sources.chirpstack import read_chirpstack
from firmware_bridge.sources.iw import read_iw
from firmware_bridge.sources.reading import Account
from firmware_bridge.sources.srsran import read_srsran
from firmware_bridge.sources.table import TableFormat, read_table
from tests.firmware_bridge.sources.feeding import (
    ENB_HEADER,
    GNB_HEADER,
    Pieces,
    enb_row,
    gnb_row,
    read,
    read_so_far,
    samples,
    station,
    uplink_v4,
)

EUI, MAC = "70b3d57ed0001a2b", "02:00:5e:10:00:0a"
UE = {"rnti": 17921, "cqi": 9, "pusch_snr_db": 12.5, "pucch_snr_db": 3}
UE_4G = {"ue_container": {"ue_rnti": 17921, "dl_cqi": 9, "ul_snr": 12.5}}
read_csv = partial(
    read_table, form=TableFormat((SNR, TIME, USER), "snr_db", None, lambda snr: abs(snr) < 90)
)
quick = settings(max_examples=30)
sizes = st.integers(4, 300)
tenths = st.integers(-300, 300).filter(bool).map(lambda tenth: tenth / 10)

# A reader, what starts its input, one record, and the sample in that.
FORMATS = {
    "srsran-json": (read_srsran, "", json.dumps({"ue_list": [UE]}), ("0x4601", 12.5)),
    "srsran-console": (read_srsran, GNB_HEADER, gnb_row(0x4601, 12.5), ("0x4601", 12.5)),
    "iw": (partial(read_iw, live=True), "", station(MAC, -63, packets=0), (MAC, -63)),
    "chirpstack": (read_chirpstack, "", uplink_v4(EUI, 7.5), (EUI, 7.5)),
    "csv": (partial(read_csv, live=True), "time,user,snr\n", "1,a,7.5\n", ("a", 7.5)),
}
each_format = pytest.mark.parametrize(
    ("reader", "head", "record", "sample"), FORMATS.values(), ids=FORMATS
)


@each_format
def test_a_live_record_comes_out_without_waiting_for_the_next(reader, head, record, sample):
    assert samples(read_so_far(reader, head + record)) == [sample]


@each_format
@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(reader, head, record, sample, codec):
    saved = f"{head}{record}\n{record}".replace("\n", "\r\n").encode(codec)
    assert samples(read(reader, saved)[0]) == [sample] * 2


@each_format
def test_an_endless_line_costs_only_itself(reader, head, record, sample):
    flood = repeat(b"x" * (1 << 16), 96)
    start, end = f'{head}{record}\n{{"a": "'.encode(), f"\n{record}".encode()
    file, account = io.BufferedReader(Pieces(chain([start], flood, [end]))), Account()
    tracemalloc.start()
    readings = list(reader(file, account))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert samples(readings) == [sample] * 2
    assert account.skipped == {"overlong line": 1}
    assert peak < 4 << 20  # of the 6 MiB that went by


@each_format
@quick
@given(data=st.data())
def test_damage_gives_only_sound_reports_and_spares_later_records(
    reader, head, record, sample, data
):
    cut = data.draw(st.integers(0, len(record)))
    noise = data.draw(st.text('{}[]":,|%.-019e naN\\\n\té', max_size=12))
    damaged = record[:cut] + noise + record[data.draw(st.integers(cut, len(record))) :]
    readings, _ = read(reader, f"{head}{record}\n{damaged}\n{record}\n{record}", data.draw(sizes))
    assert samples(readings)[-2:] == [sample] * 2
    for _, report in readings:
        if all(user.isprintable() for user in report.users):
            assert decode_from_unit(encode(UnitMessage("u", 1, 0.0, report))).body == report


KEYS = st.sampled_from(
    [
        *("ue_list", "ue_container", "cells", "cell_list", "rnti", "pusch_snr_db", "timestamp"),
        *("deviceInfo", "devEui", "devEUI", "rxInfo", "snr", "txInfo", "modulation", "time"),
    ]
)
LEAVES = st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["", EUI])
VALUES = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner), max_leaves=5
)


@settings(max_examples=60)
@given(st.dictionaries(KEYS, VALUES, max_size=3), st.dictionaries(KEYS, LEAVES, max_size=3))
def test_json_of_any_shape_gives_only_possible_values(outer, inner):
    record = {"devEUI": EUI, "rxInfo": [{"snr": 1} | inner], "ue_list": [UE | inner]} | outer
    for reader in (read_srsran, read_chirpstack):
        for _, value in samples(read(reader, json.dumps(record))[0]):
            assert type(value) is float
            assert -60 <= value <= 90


def test_json_nested_without_end_is_one_damaged_record():
    readings, skipped = read(read_chirpstack, '{"a":' * 50_000 + "\n" + uplink_v4(EUI, 2.0))
    assert (samples(readings), skipped) == ([(EUI, 2.0)], {"damaged JSON": 1})


@pytest.mark.parametrize(
    "record",
    [
        {"timestamp": 1700000000.25, "ue_list": [{"ue_container": UE}]},
        {"timestamp": "2023-11-14T22:13:20.250", "cells": [{"cell_metrics": {}, "ue_list": [UE]}]},
        {"timestamp": 1700000000.25, "cell_list": [{"cell_container": {"ue_list": [UE_4G]}}]},
        {"timestamp": 1700000000.25, "sector_list": [{"sector_container": {"ue_list": [UE_4G]}}]},
    ],
)
def test_srsran_json_of_each_release(record):
    [(time_s, report)], _ = read(read_srsran, json.dumps(record))
    assert (time_s, report.users, report.values) == (1700000000.25, ["0x4601"], [12.5])
    assert report.kind == "log_mean_snr_db"


@quick
@given(
    st.lists(st.tuples(st.integers(1, 0xFFFF), tenths), min_size=1, max_size=6),
    st.sampled_from([None, 2]),
    st.sampled_from(["", "\n", ",\n", " "]),
    sizes,
)
def test_srsran_json_and_console_agree_in_any_layout(ues, indent, between, size):
    expected = [(hex(rnti), snr) for rnti, snr in ues]
    periods = [{"ue_list": [{"rnti": r, "pusch_snr_db": snr, "s": '}{"'}]} for r, snr in ues]
    for text in (
        between.join(json.dumps(period, indent=indent) for period in periods),
        GNB_HEADER + "".join(gnb_row(*ue) for ue in ues),
        ENB_HEADER + "".join(enb_row(*ue) for ue in ues),
    ):
        readings, skipped = read(read_srsran, text, size)
        assert (samples(readings), skipped) == (expected, {})


def test_srsran_json_sentinels_are_no_measurements():
    ues = [{"rnti": 70, "pusch_snr_db": snr} for snr in (99.9, -99.9, 0.0, None, "NAN", -3.5)]
    ues += [{"rnti": 70, "cqi": 15}, {"ue_rnti": 70, "ul_snr": 0.1}, {"pusch_snr_db": 5}]
    readings, skipped = read(read_srsran, json.dumps({"ue_list": ues}).replace('"NAN"', "-nan"))
    assert samples(readings) == [("0x46", -3.5)]
    assert skipped == {
        "clamped or impossible SNR": 3,
        "no uplink SNR in the period": 4,
        "UE without an RNTI": 1,
    }


def test_srsran_console_with_prefixes_and_other_lines():
    lines = [
        "==== gNB started ===\n",
        gnb_row(0x4601, 20.5),  # ahead of any header
        *GNB_HEADER.splitlines(keepends=True),
        gnb_row(0x4601, "n/a"),
        "Late: 0; Underflow: 2; Overflow: 0;\n",
        gnb_row(0x4602, 99.9),
        gnb_row(0x4602, 31.5)[:59] + "\n",
        gnb_row(0x460A, -2.5),
    ]
    text = "".join(f"[2025-03-27 10:50:0{at}] gnb | {line}" for at, line in enumerate(lines))
    readings, skipped = read(read_srsran, text)
    assert samples(readings) == [("0x4601", 20.5), ("0x460a", -2.5)]
    assert readings[1].time_s - readings[0].time_s == 7
    assert sorted(skipped.values()) == [1, 1, 1]


def test_srsran_4g_console_of_2020_has_a_floor_and_no_bars():
    header = "rnti cqi  ri mcs brate   ok  nok  (%)  snr  phr mcs brate   ok  nok  (%)   bsr\n"
    row = "  4b  14 0.0 9.0   12k   20    0   0% {}   31  18   40k   11    0   0%   0.0\n".format
    readings, skipped = read(read_srsran, row(9.9) + header + row(17.5) + row("0.10") + row(0))
    assert samples(readings) == [("0x4b", 17.5)]
    assert skipped["row before the first header"] == 1


def test_iw_dates_a_signal_by_its_last_frame():
    dump = station(MAC.upper(), -63, inactive_ms=1500, now_ms=1700000000250)
    [(time_s, report)], _ = read(read_iw, dump, noise_dbm=-95.0)
    assert (time_s, report.users, report.values) == (1700000000.25, [MAC], [-63])
    assert (report.kind, report.ages_s, report.noise_dbm) == ("rssi_dbm", [1.5], -95)


@pytest.mark.parametrize("live", [False, True])
def test_iw_leaves_out_what_is_no_fresh_measurement(live):
    blocks = [station(MAC, signal) for signal in (None, 0, 193, -128, -70, -70)]
    blocks += [station(MAC, -71, inactive_ms=ms) for ms in (200_000, 4294967290)]
    blocks += [station(MAC, -70, packets=101), station(MAC, -20).partition("\n")[2]]
    readings, skipped = read(read_iw, "".join(blocks) + station(MAC, -63)[:105], live=live)
    assert samples(readings) == [(MAC, -70)] * 2
    assert skipped == {
        "no signal, or an impossible one": 5,
        "no frame since the last dump": 1,
        "inactive station": 2,
    }


@quick
@given(
    st.lists(st.integers(-127, -1), min_size=1, max_size=5),
    st.sampled_from(["", "[10:50:03] ", "Mar 27 10:50:03 hub sh[81]: "]),
    st.booleans(),
    sizes,
)
def test_iw_with_any_prefix_and_spacing(signals, prefix, pasted, size):
    dump = "".join(station(MAC, signal, packets=at) for at, signal in enumerate(signals))
    lines = (dump.expandtabs().replace(" [-71, -66]", "") if pasted else dump).splitlines(True)
    readings, _ = read(read_iw, "".join(prefix + line for line in lines), size)
    assert samples(readings) == [(MAC, signal) for signal in signals]


@pytest.mark.parametrize("device", [EUI, "cLPVftAAGis="])
def test_chirpstack_3_in_both_marshalers(device):
    heard = [{"gatewayID": "AAAAAAAAAAE=", "loRaSNR": -4}, {"gatewayID": "2" * 16, "loRaSNR": 6.5}]
    event = json.dumps({"devEUI": device, "rxInfo": heard, "publishedAt": "2023-11-14T22:13:20Z"})
    [(time_s, report)], _ = read(read_chirpstack, event)
    assert (time_s, report.users, report.values, report.kind) == (1.7e9, [EUI], [6.5], "snr_db")
    assert samples(read(read_chirpstack, event, gateway=f"{1:016x}")[0]) == [(EUI, -4)]
    assert read(read_chirpstack, event, gateway="3" * 16)[1] == {"heard only by other gateways": 1}


def test_chirpstack_4_leaves_out_events_that_measure_nothing():
    events = [
        uplink_v4(EUI, -7.0, 0),
        uplink_v4(EUI, margin=9),
        uplink_v4(EUI, 0, txInfo={"modulation": {"fsk": {"datarate": 50000}}}),
        uplink_v4(EUI, -128),
        uplink_v4(EUI, 9.0, relayRxInfo={"snr": 1}),
        '{"gatewayId": "0000000000000001", "state": "ONLINE"}',
    ]
    readings, skipped = read(read_chirpstack, "\n".join(events))
    assert samples(readings) == [(EUI, 0.0)]
    assert skipped == {
        "not an uplink": 1,
        "no SNR, or an impossible one": 2,
        "relayed uplink": 1,
        "not a device's event": 1,
    }


@quick
@given(st.lists(st.lists(tenths, min_size=1, max_size=3), min_size=1, max_size=4), sizes)
def test_chirpstack_as_mosquitto_sub_prints_it(frames, size):
    topic = f"application/7/device/{EUI}/event/up"
    text = "".join(f"{topic} {uplink_v4(EUI, *snrs)}\n" for snrs in frames)
    readings, skipped = read(read_chirpstack, text, size)
    assert (samples(readings), skipped) == ([(EUI, max(snrs)) for snrs in frames], {})


@quick
@given(
    st.lists(st.tuples(st.sampled_from(["a", "cam 2", "0x46"]), tenths), min_size=1, max_size=5),
    st.sampled_from(",;\t|"),
    st.sampled_from(["", "SNR log of flight 7\n\n", "# SNR in dB\n"]),
)
def test_a_live_table_reads_as_the_saved_one(rows, mark, title):
    lines = [
        ("time", "user", "SNR (dB)"),
        *((str(at), u, str(v)) for at, (u, v) in enumerate(rows)),
    ]
    text = title + "".join(mark.join(line) + "\n" for line in lines)
    assert samples(read(read_csv, text)[0]) == rows
    assert read_so_far(read_csv, text, live=True) == read(read_csv, text)[0]


def test_a_live_table_does_not_wait_for_a_quote_to_close():
    text = 'user,snr,note\na,1,ok\nb,2,"open\nc,3,ok\n'
    assert samples(read_so_far(read_csv, text, live=True)) == [("a", 1), ("b", 2), ("c", 3)]


def test_a_table_keeps_units_and_sentinels_apart():
    readings, skipped = read(read_csv, "user,snr (linear)\na,100\na,n/a\na,0\na,7 dB\na,5 dBm\n")
    assert samples(readings) == [("a", 20), ("a", 7)]
    assert skipped == {"no value": 1, "impossible value": 1, "wrong unit": 1}
    with pytest.raises(LogError, match="no usable SNR"):
        read(read_csv, "user,snr\na,99.9\n")


def test_a_console_row_with_shifted_columns_gives_no_other_columns_value():
    row = gnb_row(0x4601, 12.5).replace("4.1k |", "|")
    assert read(read_srsran, GNB_HEADER + row) == ([], {"damaged row": 1})


def test_numbers_in_quotes():
    record = {"devEUI": EUI, "rxInfo": [{"loRaSNR": "-2.5"}]}
    record["ue_list"] = [{"rnti": "70", "pusch_snr_db": "3.5"}]
    assert samples(read(read_chirpstack, json.dumps(record))[0]) == [(EUI, -2.5)]
    assert samples(read(read_srsran, json.dumps(record))[0]) == [("0x46", 3.5)]
