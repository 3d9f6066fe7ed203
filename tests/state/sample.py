"""Writes the sample of today's state format: python -m tests.state.sample"""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

from eih_agent.settings.load import to_document
from eih_agent.state.files import FORMAT
from firmware_bridge.protocol import Backhaul, Channel, Hello, Platform, Progress, UnitMessage
from tests.daemon.parts import Parts

SAMPLES = Path(__file__).parents[1] / "samples"


def write(folder):
    parts = Parts(folder)
    parts.change("set", {"hub.backhaul_bps": 2e5, "control.deadline_s": 900}, id="1-sample")
    parts.change("set", {"user.a.priority": 3}, confirm_within_s=60)
    parts.live.journal = replace(parts.live.journal, revoked={"R" * 40: "lost-laptop"})
    parts.live._save_at = 0.0
    for body in (
        Hello(["radio"]),
        Channel(["a"], [0.0]),  # 0 dB is 1 bit/s/Hz
        Progress(["a"], received_bits=[1e6]),
        Backhaul(1.5e5, saturated=True),
        Platform(battery_fraction=0.5),
    ):
        parts.controller.receive(UnitMessage("radio", 1, 0.0, body), parts.live.mission.now())
    parts.live.checkpoint()
    parts.live.disk.write("file", to_document(parts.live.file), lambda error: None)
    parts.settle()


if __name__ == "__main__":
    target = SAMPLES / f"state-v{FORMAT}"
    target.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch))
        for name in ("settings", "checkpoint", "file"):
            shutil.copyfile(Path(scratch, name), target / name)
