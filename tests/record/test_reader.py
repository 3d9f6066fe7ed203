import struct
import tracemalloc
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eih_agent.errors import InputError
from eih_agent.record import format as form
from eih_agent.record.reader import Loss, Record, unpack
from tests.records import blocks_of

BLOCKS = blocks_of([(form.EPOCH, float(n), {"epoch": n}) for n in range(10)])
WHOLE = b"".join(BLOCKS)


def by_hand(body, version=1):
    """A block as the manual lays it out."""
    header = struct.pack("<BIQII", version, 7, 0, len(body), zlib.crc32(body))
    return b"EIHR" + struct.pack("<I", zlib.crc32(header)) + header + body


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("reader") / "r"

    def read(content):
        path.write_bytes(content)
        record = Record([path])
        return [entry.time_s for entry in record], record.losses

    return read


def test_the_layout_is_as_documented(read):
    assert read(by_hand(zlib.compress(b"Z" + struct.pack("<dI", 2.5, 1) + b"\x80"))) == ([2.5], [])


def test_a_write_torn_at_any_byte_costs_only_its_block(read):
    for kept in range(1, len(BLOCKS[-1])):
        torn = b"".join(BLOCKS[:-1]) + BLOCKS[-1][:kept]
        assert read(torn) == (list(range(9)), [Loss("r", 8.0, None, None, kept)])


@pytest.mark.parametrize("size", [1, 4092, 4093, 4094, 4095, 4096, 4097, 100_000])
def test_zeros_at_the_end_or_between_blocks(read, size):
    assert read(WHOLE + bytes(size)) == (list(range(10)), [Loss("r", 9.0, None, None, size)])
    padded = b"".join([*BLOCKS[:4], bytes(size), *BLOCKS[4:]])
    assert read(padded) == (list(range(10)), [Loss("r", 3.0, 4.0, 0, size)])


def test_any_changed_byte_is_noticed_and_costs_only_its_block(read):
    start = len(b"".join(BLOCKS[:4]))
    for at in range(start, start + len(BLOCKS[4])):
        times, losses = read(WHOLE[:at] + bytes([WHOLE[at] ^ 0x10]) + WHOLE[at + 1 :])
        assert times == [0, 1, 2, 3, 5, 6, 7, 8, 9]
        assert losses == [Loss("r", 3.0, 5.0, 1, len(BLOCKS[4]))]
    cost = f"{len(BLOCKS[4])} unreadable bytes cost 1 entry between 3.00 s and 5.00 s"
    assert str(losses[0]) == f"r: {cost}"


@settings(max_examples=60)
@given(st.integers(len(BLOCKS[0]), len(WHOLE)), st.integers(0, 200), st.binary(max_size=60))
def test_damage_never_invents_an_entry_or_hides_a_loss(read, at, cut, junk):
    times, losses = read(WHOLE[:at] + junk + WHOLE[at + cut :])
    assert times == sorted(set(times) & set(range(10)))
    assert sum(loss.entries or 0 for loss in losses) == times[-1] + 1 - len(times)


def test_a_missing_segment_is_a_loss_but_a_deleted_oldest_is_not(tmp_path):
    for part in 2, 3, 5:
        (tmp_path / form.segment_name(1, part)).write_bytes(BLOCKS[part])
    (tmp_path / form.segment_name(2, 1)).touch()
    record = Record([tmp_path])
    assert [entry.after_break for entry in record] == [True, False, True]
    assert record.losses == [Loss("000001-000005.eihrec", 3.0, 5.0, 1, 0)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a flight record"),
        (b"[hub]\n", "not a flight record"),
        (b"EIHR" * 1000, "not a flight record"),
        (by_hand(zlib.compress(b""), version=2), "format 2.*newer eih"),
        (by_hand(zlib.compress(b"Z")), "not as eih writes it"),
        (by_hand(zlib.compress(form.pack_entry(b"Z", float("nan"), b""))), "not as eih writes"),
    ],
    ids=range(6),
)
def test_what_is_not_a_record_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_block_cannot_unfold_past_the_limit(read, monkeypatch):
    monkeypatch.setattr(form, "MAX_BLOCK_BYTES", 1 << 20)
    bomb = by_hand(zlib.compress(bytes(20 << 20), 1))
    tracemalloc.start()
    times, losses = read(WHOLE + bomb)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (len(times), losses[0].damaged_bytes) == (10, len(bomb))
    assert peak < 5 << 20


def test_an_entry_cannot_unfold_past_the_limit():
    with pytest.raises(ValueError, match="more than 1,000,000 values"):
        unpack(form.pack({"a": [[0] * 10_000] * 101}))
