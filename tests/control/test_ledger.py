import random

import msgpack
import pytest

from firmware_bridge.protocol import Progress
from tests.hubs import Bench, worked


@pytest.fixture
def bench():
    return Bench(worked())


def received(bits):
    return Progress(["cam-1"], received_bits=[bits])


def test_bits_move_from_stage_to_stage(bench):
    bench.send(received(30e6))
    bench.send(Progress(["cam-1"], computed_bits=[10e6], output_bits=[1e6]), unit="cpu")
    bench.send(Progress(["cam-1"], sent_bits=[2.4e6], sent_raw_bits=[2e6]), unit="modem")
    assert bench.left() == (50e6, 18e6, 0.6e6)
    assert bench.left("gas") == (20e6, 0, 0)


@pytest.mark.parametrize("seed", range(20))
def test_lost_repeated_and_reordered_reports_of_restarting_units_miscount_nothing(bench, seed):
    chance = random.Random(seed)
    messages, done = [], {}
    for unit, most in ("radio", 2e6), ("cpu", 1e6):
        done[unit] = 0
        for boot in range(3):
            total = 0
            for time_s in range(10):
                total += chance.randrange(int(most / 2), int(most))
                body = received(total)
                if unit == "cpu":
                    body = Progress(["cam-1"], computed_bits=[total], output_bits=[total / 4])
                copies = chance.choice([1, 2]) if time_s == 9 else chance.choice([0, 1, 2])
                messages += [(body, unit, boot, time_s)] * copies
            done[unit] += total
    chance.shuffle(messages)
    for message in messages:
        bench.send(*message)
    assert bench.left() == (80e6 - done["radio"], done["radio"] - done["cpu"], done["cpu"] / 4)


def test_a_total_that_falls_is_counted_on_from_there(bench):
    for time_s, total in enumerate([10e6, 1e6, 3e6]):
        bench.send(received(total), time_s=time_s)
    assert bench.left() == (68e6, 12e6, 0)


def test_levels_override_what_was_derived(bench):
    bench.send(received(10e6))
    levels = {"waiting_bits": [5e6], "stored_raw_bits": [4e6], "stored_output_bits": [3e6]}
    bench.send(Progress(["cam-1"], received_bits=[11e6], **levels))
    assert bench.left() == (5e6, 4e6, 3e6)


def test_a_modem_that_cannot_tell_raw_from_output_still_empties_the_hub(bench):
    bench.send(received(10e6))
    bench.send(Progress(["cam-1"], cycles=[1200 * 4e6]), unit="cpu")
    assert bench.left() == (70e6, 6e6, 0.2e6)
    bench.send(Progress(["cam-1"], sent_bits=[6.2e6]), unit="modem")
    assert bench.left() == (70e6, 0, 0)


def test_unknown_ids_are_counted_and_the_rest_of_the_report_is_taken(bench):
    bench.send(Progress(["ghost", "gas"], received_bits=[7e6, 1e6]))
    assert bench.left("gas") == (19e6, 1e6, 0)
    assert bench.controller.strangers == ["ghost"]
    for number in range(100):
        bench.send(Progress([f"ghost-{number}"]))
    assert len(bench.controller.strangers) == 16
    assert bench.controller.counts["unknown_user_entries"] == 101


def test_a_unit_that_serves_few_of_many_users_adds_little_to_a_snapshot():
    others = [{"id": f"u{n}", "cycles_per_bit": 1, "output_ratio": 1} for n in range(996)]
    bench = Bench(worked(extra=others))
    before = len(msgpack.packb(bench.controller.save()))
    for number in range(60):
        bench.send(Progress([f"u{number}"], received_bits=[1]), unit=f"radio-{number}")
    assert len(msgpack.packb(bench.controller.save())) - before < 60 * 1000


def test_new_settings_keep_the_backlog_and_add_what_is_newly_announced(bench):
    bench.send(received(30e6))
    late = {"id": "late", "data_bits": 1e6, "cycles_per_bit": 1, "output_ratio": 0.5}
    scenario = worked(users={"cam-1": {"data_bits": 90e6}}, extra=[late])
    bench.controller.configure(scenario, bench.now)
    bench.send(received(31e6), time_s=1)
    assert bench.left() == (59e6, 31e6, 0)
    assert bench.left("late") == (1e6, 0, 0)
    assert bench.schedule.users[-1] == "late"
    assert bench.schedule.bandwidth_hz[-1] > 0
