import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from eih_agent.ground import wire
from firmware_bridge.protocol import ProtocolError


def test_version_1_frames():
    assert wire.deflate(wire.pack({"type": "hello"})) == b"\x82\xa1v\x01\xa4type\xa5hello"
    assert wire.unpack(wire.inflate(zlib.compress(b"\x82\xa1v\x01\xa1n\x07"))) == {"n": 7}


def test_a_base_shrinks_the_frame_and_is_needed_to_read_it():
    plain = wire.pack({"values": list(range(1000, 1300))})
    frame = wire.deflate(plain, base=plain)
    assert len(frame) < 40 and wire.inflate(frame, plain) == plain
    with pytest.raises(ProtocolError):
        wire.inflate(frame, b"another")


def test_the_limits_from_both_sides():
    for frame_of, size in ((bytes, 1 << 20), (lambda n: zlib.compress(bytes(n)), 4 << 20)):
        assert len(wire.inflate(frame_of(size))) == size
        with pytest.raises(ProtocolError, match="limit of 1 MiB"):
            wire.inflate(frame_of(size + 1))
    assert wire.unpack(wire.pack({"a": [[[]]] * 10_000}))
    for value in ([0] * 10_001, [[[], []]] * 10_000):
        with pytest.raises(ProtocolError, match="at most"):
            wire.unpack(wire.pack({"a": value}))


@given(st.binary(max_size=40), st.integers(0, 40), st.booleans())
def test_any_bytes_are_a_message_or_a_protocol_error(noise, at, deflated):
    good = wire.pack({"type": "set", "what": {"hub.compute_cps": [1.5, "x"]}})
    frame = (zlib.compress(good) if deflated else good)[:at] + noise
    try:
        assert isinstance(wire.unpack(wire.inflate(frame)), dict)
    except ProtocolError as error:
        assert "message" in str(error) or "version" in str(error)
