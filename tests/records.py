"""Flight records for tests: made quickly, taken apart, and put together again."""

import random
from pathlib import Path

import msgpack

from eih_agent.record import format as form
from eih_agent.record.reader import Record
from firmware_bridge.protocol import Channel, UnitMessage

SAMPLE = Path(__file__).parent / "samples" / "record-v1.eihrec"
SAMPLE_SCENARIO = SAMPLE.with_suffix(".toml")


def fly(controller, start_s, seconds, rate=2):
    """Random channel reports, stepped as the daemon does. Returns the schedules."""
    users, rng = [user.id for user in controller.scenario.users], random.Random(start_s)
    schedules = []
    for number in range(round(seconds * rate)):
        now = start_s + number / rate
        report = Channel(users, [rng.uniform(5, 30) for _ in users])
        controller.receive(UnitMessage("radio", 1, now, report), now)
        schedules.append(controller.step(now))
    return [schedule for schedule in schedules if schedule]


def entries_of(path):
    """Each as [kind, time, map]."""
    return [[e.kind, e.time_s, msgpack.unpackb(e.packed)] for e in Record([path])]


def blocks_of(entries):
    """A block for each entry."""
    return [
        form.pack_block(0, number, [form.pack_entry(kind, time_s, form.pack(content))])
        for number, (kind, time_s, content) in enumerate(entries)
    ]


def write(path, entries):
    path.write_bytes(b"".join(blocks_of(entries)))
    return path


def of_kind(entries, kind):
    return [entry for entry in entries if entry[0] == kind]
