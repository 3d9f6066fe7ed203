"""Whether eih-agent.service's memory cap fits 10,000 users: python -m tests.bench.memory_cap"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.bench.ground import reports
from tests.ground.hub import Hub

UNIT = Path(__file__).resolve().parents[2] / "systemd/eih-agent.service"
CHECK = """
import sys
from eih_agent.cli.main import main
main(["check", sys.argv[1]])
print(open("/proc/self/status").read())
"""


def peak_mib(status):
    return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) / 1024


def main():
    with tempfile.TemporaryDirectory() as folder, Hub(Path(folder), 10_000 - 4) as hub:
        hub.edit("tick_s = 0.1 ", "tick_s = 1 ")
        with hub.client(timeout_s=120) as client:
            ids = [user["id"] for user in client.get()["user"]]
            with reports(hub, ids):
                for number in range(4):
                    hub.reload()
                    client.set({"hub.compute_cps": 6e9 + number})
                    client.status()
        agent = peak_mib(Path(f"/proc/{hub.process.pid}/status").read_text())
        check = peak_mib(
            subprocess.check_output([sys.executable, "-c", CHECK, hub.file], text=True)
        )
    cap = int(re.search(r"MemoryMax=(\d+)M", UNIT.read_text())[1])
    print(f"agent {agent:.0f} MiB, and a reload's check {check:.0f} MiB, of {cap} MiB")
    return 0 if agent + check < cap else "the cap is too low"


if __name__ == "__main__":
    sys.exit(main())
