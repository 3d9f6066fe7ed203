"""The serial frames at both ends: the driver's Python, and the firmware's C."""

import json
import struct
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_bridge.drivers.driver import DriverError
from firmware_bridge.drivers.serial import frames
from firmware_bridge.drivers.serial.frames import Ack, FrameError, Reader, Samples, Status
from firmware_bridge.protocol.reports import CHANNEL_KINDS
from tests.firmware_bridge.drivers.firmware import firmware
from tests.firmware_bridge.drivers.rig import schedule
from tests.firmware_bridge.messages import SCHEDULE

SAMPLE = json.loads((Path(__file__).parents[2] / "samples/serial-v1.json").read_text())
WIRE = {name: bytes.fromhex(vector["wire"]) for name, vector in SAMPLE.items()}
QUICK = settings(max_examples=60)


@pytest.fixture(scope="module")
def running():
    with firmware() as made:
        yield made


@pytest.fixture
def radio(running):
    running.do("boot", 0)
    return running


def table(shares_hz, **fields):
    made = schedule(list(map(str, shares_hz)), bandwidth_hz=list(shares_hz.values()), **fields)
    return frames.share_table(made, list(shares_hz))


def answers(radio, data):
    return Reader().feed(radio.receive(data))


def long_division_crc(data):
    """CRC-32 from its definition, as the remainder of one polynomial by another."""
    bits = "".join(f"{byte:08b}"[::-1] for byte in data)
    rest = (int(bits, 2) << 32) ^ (0xFFFFFFFF << len(bits))
    while rest.bit_length() > 32:
        rest ^= 0x104C11DB7 << (rest.bit_length() - 33)
    return int(f"{rest ^ 0xFFFFFFFF:032b}"[::-1], 2)


@pytest.mark.parametrize(
    ("plain", "encoded"),
    [
        (b"", b"\x01"),
        (b"\0", b"\x01\x01"),
        (b"\x11\x22\0\x33", b"\x03\x11\x22\x02\x33"),
        (b"\x11\0\0\0", b"\x02\x11\x01\x01\x01"),
        (bytes(range(1, 255)), b"\xff" + bytes(range(1, 255))),
        (bytes(range(255)), b"\x01\xff" + bytes(range(1, 255))),
        (bytes(range(1, 256)), b"\xff" + bytes(range(1, 255)) + b"\x02\xff"),
        (bytes(range(2, 256)) + b"\0", b"\xff" + bytes(range(2, 256)) + b"\x01\x01"),
    ],
    ids=range(8),
)
def test_cobs_gives_the_well_known_examples(plain, encoded):
    assert (frames.cobs_encode(plain), frames.cobs_decode(encoded)) == (encoded, plain)


@pytest.mark.parametrize("name", SAMPLE)
def test_the_golden_vectors_hold_by_an_independent_crc_and_cobs(name):
    assert long_division_crc(b"123456789") == 0xCBF43926  # CRC-32's published check value
    body = bytes.fromhex(SAMPLE[name]["body"])
    runs = (body + long_division_crc(body).to_bytes(4, "little")).split(b"\0")
    assert WIRE[name] == b"\0" + b"".join(bytes([len(run) + 1]) + run for run in runs) + b"\0"


def test_the_driver_writes_and_reads_the_golden_vectors():
    assert (
        frames.schedule_frame(300, 5.0, frames.share_table(SCHEDULE, [1, 2, 3])) == WIRE["schedule"]
    )
    assert frames.release_frame(301) == WIRE["release"]
    assert Reader().feed(WIRE["ack"] + WIRE["status"] + WIRE["channel"]) == [
        Ack(300, 0, 0),
        Status(300, True),
        Samples("rssi_dbm", [1, 2], [-90.5, -140.0]),
    ]
    assert set(frames.KINDS) <= set(CHANNEL_KINDS)


def test_the_firmware_reads_and_writes_the_golden_vectors(radio):
    assert radio.receive(WIRE["schedule"]) == WIRE["ack"]
    assert radio.shares == {1: (500, 2000, 600, 1), 2: (100, 100, 250, 2), 3: (0, 0, 600, 0)}
    assert radio.do("tick", 5000) == WIRE["status"]
    assert radio.shares == {1: (300, 1200, 600, 1), 2: (200, 200, 250, 2), 3: (0, 0, 600, 0)}
    assert radio.do("report", 3, 2, 1, -9050, 2, -14000) == WIRE["channel"]
    assert answers(radio, WIRE["release"]) == [Ack(301, 0, 0)]
    assert radio.changes[-1] == "release"


def test_the_lease_ends_on_time_across_a_clock_wrap_and_a_repeat_does_not_renew_it(radio):
    data = frames.schedule_frame(9, 1.0, table({1: 9e5, 2: 1e5}, hub_bandwidth_hz=1_000_001))
    radio.do("boot", 2**32 - 500)
    radio.receive(data)
    radio.do("tick", 499)
    assert answers(radio, data) == [Ack(9, 0, 0)]
    assert radio.changes == [(1, 900_000), (2, 100_000)]
    radio.do("tick", 500)
    assert radio.bandwidths() == {1: 500_000, 2: 500_000}


def test_a_lease_that_has_run_out_goes_straight_to_the_fallback(radio):
    radio.receive(frames.schedule_frame(9, -3.0, table({1: 9, 2: 1}, hub_bandwidth_hz=11)))
    assert radio.changes == [(1, 5), (2, 5)]


def test_the_firmware_says_why_it_refuses_and_keeps_what_it_had(radio):
    def result(payload):
        (ack,) = answers(radio, frames.schedule_frame(2, 1.0, payload))
        return ack[1:]

    radio.receive(frames.schedule_frame(1, 1.0, table({7: 1000})))
    good = table({1: 6e5, 2: 4e5})
    assert result(good[:-1]) == result(good[:31] + good[5:31]) == (1, 0)
    assert result(table(dict.fromkeys(range(255), 1))) == (2, 16)
    assert result(struct.pack("<I", 999_999) + good[4:]) == (3, 0)
    radio.do("refuse", 42)
    assert result(good) == (4, 42)
    assert radio.receive(WIRE["ack"]) == b""  # an echo
    assert radio.changes == [(7, 1000)]


def test_what_no_frame_can_hold_is_named():
    with pytest.raises(DriverError, match="255 users"):
        table(dict.fromkeys(range(256), 1))
    with pytest.raises(DriverError, match="4,294,967,295 Hz"):
        table({1: 1}, hub_bandwidth_hz=5e9)


weights = st.dictionaries(st.integers(0, 20), st.floats(1e-3, 1), max_size=16)


@QUICK
@given(st.lists(weights, min_size=2, max_size=3), st.floats(0, 2**32 - 1))
def test_neither_rounding_nor_a_change_ever_passes_the_band(running, plans, band_hz):
    running.do("boot", 0)
    for sequence, plan in enumerate(plans, 1):
        scale = band_hz * (1 + 9e-10) / (sum(plan.values()) or 1)  # the most that is valid
        shares_hz = {node: weight * scale for node, weight in plan.items()}
        data = frames.schedule_frame(sequence, 1.0, table(shares_hz, hub_bandwidth_hz=band_hz))
        assert answers(running, data) == [Ack(sequence, 0, 0)]
        assert all(0 <= hz - running.shares[node][0] < 6 for node, hz in shares_hz.items())
    running.do("tick", 1000)
    held = {}
    for node, hertz in running.changes:
        held[node] = hertz
        assert sum(held.values()) <= band_hz


@QUICK
@given(
    st.lists(st.one_of(st.just(b"\0"), st.integers(250, 258).map(lambda n: b"x" * n)), max_size=5)
)
def test_both_ends_undo_cobs_at_its_block_boundaries(running, pieces):
    payload = b"\1\0\0\0" + b"".join(pieces)
    assert frames.cobs_decode(frames.cobs_encode(payload)) == payload
    assert answers(running, frames.frame(0x7F, payload)) == [Ack(1, 1, 0)]  # its CRC held


@QUICK
@given(st.binary(max_size=600), st.integers(1, 1000), st.integers(1, 255), st.integers(0, 700))
def test_both_ends_drop_noise_and_damage_and_take_the_next_frame(running, noise, at, flip, cut):
    def spoilt(wire):
        damaged = bytearray(wire)
        damaged[1 + at % (len(wire) - 2)] ^= flip
        return noise + damaged + noise + wire

    running.do("boot", 0)
    assert running.receive(spoilt(WIRE["schedule"])) == WIRE["ack"]
    reader, stream = Reader(), spoilt(WIRE["ack"])
    *dropped, last = reader.feed(stream[:cut]) + reader.feed(stream[cut:])
    assert last == Ack(300, 0, 0)
    assert dropped and all(isinstance(error, FrameError) for error in dropped)


@QUICK
@given(st.sampled_from([1, 2, 3, 0x81, 0x82, 0x83]), st.binary(min_size=4, max_size=80))
def test_any_payload_under_a_good_crc_gets_one_verdict(running, kind, payload):
    data = frames.frame(kind, payload)
    assert len(Reader().feed(data)) == 1
    acked = [ack.sequence for ack in answers(running, data)]
    assert acked == ([int.from_bytes(payload[:4], "little")] if kind < 0x80 else [])


@QUICK
@given(st.lists(st.tuples(st.integers(0, 2**32 - 1), st.integers(-32768, 32767)), max_size=40))
def test_samples_arrive_as_the_firmware_gave_them(running, samples):
    sent = running.do("report", 0, len(samples), *(n for sample in samples for n in sample))
    got = [pair for part in Reader().feed(sent) for pair in zip(*part[1:], strict=True)]
    assert got == [(node, hundredths / 100) for node, hundredths in samples]


def test_another_version_is_named_by_the_driver_and_dropped_by_the_firmware(radio, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(frames, "VERSION", 2)
        data = frames.release_frame(1)
    assert "speaks version 2" in str(Reader().feed(data)[0])
    assert radio.receive(data) == b""
