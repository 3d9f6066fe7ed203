"""What the flight record costs a hub of 16 users: the same inputs with it and without it."""

import random
import tempfile
import time
from pathlib import Path

from eih_agent.control.controller import Controller
from eih_agent.record.controller import RecordingController
from eih_agent.record.segments import Segments
from eih_agent.record.writer import BackgroundRecorder
from eih_agent.settings.load import parse_scenario
from firmware_bridge.protocol import Ack, Backhaul, Channel, Progress, UnitMessage
from firmware_bridge.protocol.reports import ROLES

SECONDS = 10
IDS = [f"sensor-{number}" for number in range(16)]
TOTALS = {
    "radio": ("received_bits", "airtime_hz_s"),
    "compute": ("computed_bits", "cycles", "output_bits"),
    "backhaul": ("sent_bits", "sent_raw_bits"),
}


def scenario():
    users = [
        {"id": user, "data_bits": 1e12, "cycles_per_bit": 200 + 50 * n, "output_ratio": 0.05}
        for n, user in enumerate(IDS)
    ]
    hub = {"bandwidth_hz": 2e7, "backhaul_bps": 1.5e7, "compute_cps": 2e10}
    return parse_scenario({"hub": hub, "user": users})


def second_of_reports(second, reports_per_user, rng):
    """Every value is a random double, which is the worst case for compression."""
    count = reports_per_user * len(IDS)
    for number in range(count):
        now = second + (number + rng.random()) / count
        yield "radio", now, Channel([IDS[number % len(IDS)]], [rng.gauss(15, 4)])
    for role, names in TOTALS.items():
        columns = {name: [(second + rng.random()) * 1e6 for _ in IDS] for name in names}
        yield role, now, Progress(IDS, **columns)
    yield "backhaul", now, Backhaul(rng.gauss(1.5e7, 1e6), True)


def fly(controller, reports_per_user, second):
    """The control thread's CPU time for one second of flight."""
    reports = list(second_of_reports(second, reports_per_user, random.Random(second)))
    started = time.thread_time()
    for unit, now, body in reports:
        controller.receive(UnitMessage(unit, 1, now, body), now + 1e-4)
        if schedule := controller.step(now + 2e-4):
            for role in ROLES:
                controller.receive(UnitMessage(role, 1, now, Ack(*schedule.version)), now + 3e-4)
    return time.thread_time() - started


def main():
    print("reports/s  MB/hour  loop alone  loop, recording  writer   (shares of a core)")
    for reports_per_user in 1, 40:
        with tempfile.TemporaryDirectory() as folder:
            recorder = BackgroundRecorder(Segments(Path(folder), 256e6))
            pair = Controller(scenario()), RecordingController(scenario(), 0.0, None, recorder)
            others_s, spent_s = time.process_time() - time.thread_time(), [0.0, 0.0]
            for second in range(SECONDS):
                for which in (0, 1) if second % 2 else (1, 0):
                    spent_s[which] += fly(pair[which], reports_per_user, second)
                time.sleep(1)  # so that blocks are as small as in flight
            recorder.close()
            writer_s = time.process_time() - time.thread_time() - others_s
            assert not recorder.counts()["record_lost_entries"]
            size = sum(path.stat().st_size for path in Path(folder).iterdir())
        alone, recording, writer = (s / SECONDS for s in (*spent_s, writer_s))
        print(
            f"{reports_per_user * len(IDS):9}  {size / SECONDS * 3600 / 1e6:7.1f}  "
            f"{alone:10.2%}  {recording:15.2%}  {writer:6.2%}"
        )


if __name__ == "__main__":
    main()
