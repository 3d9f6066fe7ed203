"""Files in the shapes that real tools write, where a guess could change the answer."""

import json
import math

import pytest

from eih_agent import InputError, load_scenario
from eih_agent.cli.main import main
from tests.firmware_bridge.sources.feeding import uplink_v4


@pytest.fixture
def run(tmp_path, capsys):
    def run(command, text, flags="", status=0):
        (tmp_path / "log").write_bytes(text if isinstance(text, bytes) else text.encode())
        assert main([*command.split(), str(tmp_path / "log"), *flags.split()]) == status
        return capsys.readouterr()

    return run


def rows(header, form, count=6):
    return "\n".join([header, *(form(n) for n in range(count)), ""]).lstrip()


def r(*snrs_db):
    return pytest.approx(sum(math.log2(1 + 10 ** (s / 10)) for s in snrs_db) / len(snrs_db))


IDLE = rows("time_s,sinr", lambda n: f"{n},{0 if n % 3 else 20}")
RANGE_TEST = "time,from,sender name,elevation,rx snr,payload"
CASES = {
    "idle zeros": (IDLE, "", {"user": r(20, 0, 0)}, "4 of 6 values"),
    "idle zeros left out": (IDLE, "--ignore-value 0", {"user": r(20)}, ""),
    "true zeros": (rows("t,snr", lambda n: f"{n},{n % 2}"), "", {"user": r(0, 1)}, ""),
    "stuck": (rows("t,snr", lambda n: f"{n},7", 12), "", {"user": r(7)}, "never moves"),
    "milliseconds": (rows("time;snr", lambda n: f"{n}00;3"), "", {"user": r(3)}, "--time-unit ms"),
    "senders": (
        rows(RANGE_TEST, lambda n: f"09:00:0{n},{'78'[n % 2]},x,40,{n % 2 + 4},hi"),
        "",
        {"7": r(4), "8": r(5)},
        "",
    ),
    "senders under a strange name": (
        rows("t,radio_serial,snr", lambda n: f"{n},{'ab'[n % 2]},{n % 2 + 4}"),
        "",
        {"user": r(4, 5)},
        "'radio_serial' may tell users apart",
    ),
    "last cell on the next line": (
        rows(f"{RANGE_TEST},rssi", lambda n: f"{'-99,' * (n > 0)}09:00:0{n},7,x,40,-3,hi"),
        "",
        {"7": r(-3)},
        "stray cell",
    ),
    "no clock": (rows(RANGE_TEST, lambda n: "??:??:??,7,x,40,2,hi"), "", {"7": r(2)}, "no times"),
    "base stations": (
        rows("Timestamp\tNode\tCellID\tSNR", lambda n: f"{n}\t{n // 2}\t3\t9"),
        "",
        {"user": r(9)},
        "base station",
    ),
    "counter": (rows("t,id,snr", lambda n: f"{n},{n},9"), "", {"user": r(9)}, "count of rows"),
    "one look at all": (
        rows("t,id,snr", lambda n: f"0,{n},9", 4),
        "",
        dict.fromkeys("0123", r(9)),
        "",
    ),
    "no header": (
        rows("", lambda n: f"[2030-05-06 07:08:0{n}.5] 00{n}  {n + 3}.0", 3),
        "--snr-column 4",
        {"user": r(3, 4, 5)},
        "",
    ),
    "no header, and mostly words": (
        rows("", lambda n: f"cam,north,ok,{n},{n + 3}", 3),
        "--snr-column 5 --user-column 1 --time-column 4",
        {"cam": r(3, 4, 5)},
        "",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_log_gives_the_right_users_or_says_what_it_guessed(run, case):
    text, flags, means, warning = CASES[case]
    result = json.loads(run("estimate", text, f"{flags} --json").out)
    assert {user["id"]: user["mean_spectral_efficiency"] for user in result["users"]} == means
    assert warning in " ".join(result["warnings"]) and bool(warning) == bool(result["warnings"])
    assert warning in run("source csv", text, f"{flags} --print").err


def test_a_time_unit_can_be_given(run):
    text = "time,user,snr\n0,a,1\n500,b,1\n1000,b,1\n"
    result = json.loads(run("estimate", text, "--time-unit ms --json").out)
    assert (result["users"][0]["age_s"], result["warnings"]) == (1.0, [])


@pytest.fixture
def scenario(tmp_path):
    def scenario(key, text, more=""):
        (tmp_path / "trace").write_text(text)
        (tmp_path / "hub.toml").write_text(
            "hub = {bandwidth_hz = 1e6, backhaul_bps = 1e6, compute_cps = 1e9}\n"
            'user = [{id = "a", data_bits = 1, cycles_per_bit = 1, output_ratio = 1, snr_db = 3}]\n'
            f'[traces]\n{key} = "trace"\n{more}'
        )
        return load_scenario(tmp_path / "hub.toml")

    return scenario


def interval(start, rate, stream="  5", rest=""):
    return f"[{stream}]   {start:.2f}-{start + 1:.2f}   sec  9.99 MBytes  {rate}/sec  {rest}\n"


def summed(start, rate_bps, **more):
    return {"sum": {"start": start, "end": start + 1, "bits_per_second": rate_bps, **more}}


ONE_RUN = (
    "Connecting to host far, port 5201\n[ ID] Interval  Transfer  Bitrate  Retr\n"
    + interval(0, "9 Gbits", rest="(omitted)")
    + interval(0, "800 Kbits", rest="0  14.1 KBytes")
    + interval(1, "2.00 Mbits")
    + "[  5]   2.00-2.04   sec  128 KBytes  26.2 Mbits/sec\n- - - - -\n"
    + "[  5]   0.00-2.04   sec  1 MBytes  1.9 Mbits/sec  0  sender\n"
)
TRACES = {
    "iperf3": (ONE_RUN + "Server output:\n" + interval(0, "5 Mbits"), ""),
    "iperf3, parallel": (
        "".join(
            interval(n, f"{k / 2} Kbits")
            + interval(n, f"{k / 2} Kbits", "  7")
            + interval(n, f"{k} Kbits", "SUM")
            for n, k in enumerate((800, 2000))
        ),
        "",
    ),
    "iperf3, JSON": (
        json.dumps(
            {
                "start": {"connected": []},
                "intervals": [summed(0, 1, omitted=True), summed(0, 8e5), summed(1, 2e6)],
            },
            indent=1,
        ),
        "",
    ),
    "iperf3, JSON stream": (
        '{"event":"start","data":{"connected":[]}}\n'
        + rows(
            "", lambda n: json.dumps({"event": "interval", "data": summed(n, (8e5, 2e6)[n])}), 2
        ),
        "",
    ),
    "a dish that restarts": (
        "datetimestamp_utc,uptime,uplink_throughput_bps\n"
        "2030-05-06T07:00:00,900,8e5\n2030-05-06T07:00:01,2,2e6\n",
        "",
    ),
    "two columns": ("t,upload,upload_mbps\n0,1,0.8\n1,1,2\n", 'backhaul_column = "upload_mbps"'),
    "no header": (
        "0 800\n500 -1\n1000 2000\n",
        'backhaul_column = 2\ntime_column = 1\ntime_unit = "ms"\nbackhaul_unit = "kbit/s"\n'
        "backhaul_ignore_value = -1",
    ),
}


@pytest.mark.parametrize("case", TRACES)
def test_a_satellite_trace(scenario, case):
    trace = scenario("backhaul", *TRACES[case]).traces.backhaul_rows
    assert (list(trace.time_s), list(trace.value), trace.period_s) == ([0, 1], [8e5, 2e6], 2)


def test_iperf3_runs_follow_one_another_and_a_download_is_told(scenario, caplog):
    trace = scenario("backhaul", f"{ONE_RUN}Reverse mode\n{ONE_RUN}").traces.backhaul_rows
    assert list(trace.value) == [8e5, 2e6] * 2 and "download" in caplog.text


def test_trace_ids_that_match_no_user_are_told(scenario, caplog):
    names = 'snr_column = "q"\nuser_column = "who"'
    assert scenario("channel", "t,who,q\n0,A,3\n0,a,4\n", names).channel_traces["a"].mean() == 4
    assert "no user has the id 'A'" in caplog.text


def test_a_known_format_is_refused_by_its_name(run, scenario):
    with pytest.raises(InputError, match="Mahimahi"):
        assert scenario("backhaul", rows("", str, 50)).traces.backhaul_rows
    for command, text, name in [
        ("source chirpstack --print", '{"end_device_ids": {}}\n', "The Things Stack"),
        ("source iw --print", "02:00:00:00:00:01\nflags=[AUTH]\nsignal=-50\n", "hostapd"),
        ("source mavlink --print", b"ULog\x01\x12\x35\x01", "PX4 ULog"),
        ("source srsran --print", "\n", "metrics_subscribe"),
        ("estimate", ONE_RUN, "iperf3"),
        ("estimate", b"\xd4\xc3\xb2\xa1\x02\x00", "pcap"),
    ]:
        assert name in run(command, text, status=2).err


@pytest.mark.parametrize(
    "text",
    [
        "rnti cqi ri mcs brate bler snr phr mcs brate bler bsr\n"
        "46 12.0 1.0 20.0 11.0M 1.5% 4.25 3.0 18.0 4.00M 0% 20k\n",
        "rnti cqi ri mcs brate ok nok (%) snr phr mcs brate ok nok (%) bsr\n"
        "46 11 0 16 410k 61 0 0% 4.25 30.10.50 130k 140 0 0% 0.0\n",
    ],
)
def test_older_srslte_consoles(run, text):
    assert json.loads(run("source srsran", text, "--print").out)["values"] == [4.25]


def test_loras_rate_and_missing_metadata(run):
    sent = {"modulation": {"lora": {"bandwidth": 125000, "spreadingFactor": 7}}}
    old = {"devEUI": "0" * 16, "fCnt": 1, "txInfo": {"dr": 0, "frequency": 868e6}}
    events = [uplink_v4("1" * 16, 5, txInfo=sent), json.dumps(old | {"rxInfo": [{"loRaSNR": 1}]})]
    out, err = run("source chirpstack", "\n".join([*events, json.dumps(old)]), "--print")
    # Semtech's formula gives 255 bytes 399.6 ms on the air at factor 7, and 9,019 ms at 12.
    rates = [json.loads(line)["rates_bps"][0] for line in out.splitlines()]
    assert rates == pytest.approx([8 * 242 / 0.3996, 8 * 242 / 9.019], rel=1e-3)
    assert "AddGWMetadata" in err
