"""The data path's memory against file size, its speed, and how full it keeps a 600 ms link."""

import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from tests.firmware_bridge.relay.ends import Site, noise
from tests.support import running, wait_until

SETTINGS = """
[hub]
bandwidth_hz = 1e6
backhaul_bps = 1e6
compute_cps = 1e9
[agent]
endpoint = "ipc://nobody.sock"
[relay]
store = "store"
listen = "ipc://hub.sock"
collector = "ipc://{}.sock"
"""


def peak_mib(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def transfer(size_mib, **link):
    """One file, with no agent. Returns the seconds, each end's peak memory, and the link."""
    with tempfile.TemporaryDirectory(prefix="eih-") as name, ExitStack() as stack:
        folder = Path(name)
        (folder / "hub.toml").write_text(SETTINGS.format("link" if link else "collector"))
        (folder / "in").mkdir()
        with (folder / "file").open("wb") as file:
            file.writelines([noise(1 << 20)] * size_mib)
        satellite = link and Site(stack, folder).link(**link)
        quiet = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        ends = [
            stack.enter_context(running(*line.split(), **quiet))
            for line in (
                "send in --watch --settle 0 --user a --hub ipc://hub.sock",
                "relay -c hub.toml",
                "collect out --listen ipc://collector.sock",
            )
        ]
        assert any("progress" in line for line in ends[1].stderr)  # it has given up on the agent
        began_s = time.monotonic()
        (folder / "file").rename(folder / "in" / "file")
        wait_until((folder / "out" / "a" / "file").exists, 200)
        return time.monotonic() - began_s, list(map(peak_mib, ends)), satellite


def main():
    for size_mib in 1, 100, 1000:
        seconds, peaks, _ = transfer(size_mib)
        memory = ", ".join(map("{} {:.0f} MiB".format, ("send", "relay", "collect"), peaks))
        print(f"{size_mib:5} MiB in {seconds:5.1f} s: {memory}", flush=True)
    for rate_bps, size_mib in (2e6, 5), (20e6, 50):
        *_, satellite = transfer(size_mib, rate_bps=rate_bps, delay_s=0.3)
        later = satellite.forwarded[len(satellite.forwarded) // 4 :]
        used = 8 * sum(size for *_, size in later[1:]) / (later[-1][1] - later[0][1]) / rate_bps
        queue_s = max(sent_s - came_s for came_s, sent_s, _ in later)
        print(f"{rate_bps / 1e6:2.0f} Mbit/s, 600 ms: {used:.1%} full, queue {queue_s:.2f} s")


if __name__ == "__main__":
    main()
