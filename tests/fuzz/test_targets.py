"""A moment of the fuzzing run for each parser, and the kinds of input that longer runs found."""

import random
from unittest.mock import Mock

import msgpack
import pytest

from firmware_bridge.protocol import Schedule, fallback
from firmware_bridge.sources import json_objects
from firmware_bridge.sources.chirpstack import read_chirpstack
from tests.firmware_bridge.sources.feeding import read, samples, uplink_v4
from tests.fuzz import seeds
from tests.fuzz.mutate import mutate, split
from tests.fuzz.targets import TARGETS

COSTLY = {"unit-messages", "ground-requests", "saved-state", "flight-records"}


@pytest.mark.parametrize("name", TARGETS)
def test_sound_input_is_used_and_damage_raises_only_the_parsers_own_error(name, tmp_path):
    target, chance = TARGETS[name], random.Random(1)
    sound = target.seeds()
    assert all(target.run(data, tmp_path) for data in sound)
    for _ in range(10 if name in COSTLY else 30):
        target.run(mutate(chance.choice(sound), sound, chance)[:5000], tmp_path)


def test_a_vanishing_share_gives_no_infinite_rate_in_the_fallback():
    shares = [5e-324, 5e-324], [1.0, 1.0], [0, 0], [0, 0], [0, 0]
    schedule = Schedule(1, 1, 5.0, 1e6, 0, 0, ["a", "b"], *shares, paused=[1])
    assert fallback(schedule).access_bps == [1e24, 0]


def test_damage_deep_in_json_is_not_read_again_for_each_level(monkeypatch):
    decoder = Mock(wraps=json_objects._DECODER)
    monkeypatch.setattr(json_objects, "_DECODER", decoder)
    text = '{"a":' * 500 + "damage\n" + uplink_v4("01" * 8, 5.0)
    readings, skipped = read(read_chirpstack, text)
    assert (samples(readings), skipped) == ([("01" * 8, 5.0)], {"damaged JSON": 1})
    assert decoder.raw_decode.call_count < 50


def changed(maps, path, value):
    *steps, last = path
    for step in steps:
        maps = maps[step]
    maps[last] = value


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ((0, "file"), 0.5),
        ((0, "epoch"), 2**64 - 1),
        ((0, "trial"), []),
        ((0, "trial", 1), b"not deflated"),
        ((0, "revoked"), "text"),
        ((0, "entries", 0), {}),
        ((0, "documents", 1), True),
        ((1, "controller", "epoch"), 2**63 - 1),
        ((1, "controller", "units", "radio", "roles"), None),
        ((1, "controller", "strangers"), [1]),
        ((1, "controller", "counts"), b"x"),
    ],
)
def test_state_of_the_wrong_shape_under_a_good_checksum_is_set_aside(path, value, tmp_path):
    [sound] = seeds.saved_state()
    maps = [msgpack.unpackb(part, strict_map_key=False) for part in split(sound)]
    changed(maps, path, value)
    TARGETS["saved-state"].run(b"".join(map(msgpack.packb, maps)), tmp_path)
    assert len(list(tmp_path.glob("*.damaged-*"))) == 1
