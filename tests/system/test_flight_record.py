"""The record of a real daemon, with real units on real sockets."""

import random
import signal
import tempfile
from contextlib import ExitStack

from eih_agent.record import format as form
from eih_agent.record.reader import Record
from eih_agent.record.replay import replay
from eih_agent.report.timeline import Timeline
from firmware_bridge.protocol import Backhaul, Channel, Platform, Progress
from firmware_bridge.protocol.codec import as_map
from firmware_bridge.protocol.reports import ROLES
from firmware_bridge.unit import Unit
from tests.hubs import IDS, WORKED_EXAMPLE
from tests.records import entries_of, of_kind
from tests.support import running, wait_until


def test_a_real_run_with_a_reload_and_rotation_replays_bit_for_bit(tmp_path):
    folder, settings, rng = tmp_path / "record", tmp_path / "hub.toml", random.Random(1)
    text = WORKED_EXAMPLE.read_text() + '[record]\nfolder = "record"\nmax_bits = "640 kB"\n'
    settings.write_text(text)
    applied = []
    with ExitStack() as stack:
        endpoint = f"ipc://{stack.enter_context(tempfile.TemporaryDirectory(dir='/tmp'))}/units"
        arguments = ["run", "-c", settings, "--endpoint", endpoint, "--speed", "5"]
        daemon = stack.enter_context(running(*arguments))
        radio, compute, backhaul = units = [
            stack.enter_context(Unit(role, [role], applied.append, endpoint=endpoint, speed=5))
            for role in ROLES
        ]

        def fly_until(condition):
            def report():
                radio.report(Channel(IDS, [rng.uniform(0, 30) for _ in IDS]))
                radio.report(Progress(IDS, received_bits=[radio.now() * 2e4] * 4))
                radio.report(Platform([rng.uniform(0, 99), 0, 1000]))
                compute.report(Progress(IDS, computed_bits=[compute.now() * 1e4] * 4))
                backhaul.report(Backhaul(rng.uniform(2e5, 6e5), True))
                for unit in units:
                    unit.poll(0)
                return condition()

            wait_until(report, timeout=40)

        fly_until(lambda: len(applied) > 15)
        settings.write_text(text.replace("5e9", "3e9"))
        daemon.send_signal(signal.SIGHUP)
        fly_until(lambda: applied[-1].hub_compute_cps == 3e9)
        for _ in range(3):  # enough to fill a segment
            assert radio.report(Channel(IDS * 900, [rng.uniform(0, 30) for _ in range(3600)]), 20)
        fly_until(lambda: len(list(folder.glob("*"))) > 1)
        last = max(schedule.sequence for schedule in applied)
        wait_until(lambda: of_kind(entries_of(folder), form.SCHEDULE)[-1][2]["sequence"] > last)
        daemon.terminate()
        assert daemon.wait(20) == 0

    entries = entries_of(folder)
    recorded = {s["sequence"]: s for *_, s in of_kind(entries, form.SCHEDULE)}
    first_applied = {}  # a unit whose lease runs out applies a fallback under the same number
    for schedule in applied:
        first_applied.setdefault(schedule.sequence, form.pack(as_map(schedule)))
    assert all(form.pack(recorded[number]) == sent for number, sent in first_applied.items())
    assert len(of_kind(entries, form.SETTINGS)) == 1

    record = Record([folder])
    outcome = replay(record)
    assert (outcome.difference, outcome.schedules, record.losses) == (None, len(recorded), [])
    for segment in record.segments:
        assert replay(Record([segment])).difference is None
    assert Timeline(record).overview.event_counts["unit_joined"] >= 3
