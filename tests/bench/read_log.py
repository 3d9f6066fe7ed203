"""`eih estimate` on a large log, beside a bare pass of the csv module that finds only the mean."""

import os
import random
import subprocess
import sys
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

from tests.support import EIH

ROWS = 1_000_000
BARE = """
import csv, math, sys
from datetime import datetime
total = 0
for row in csv.DictReader(open(sys.argv[1])):
    datetime.fromisoformat(row["time"])
    total += math.log2(1 + 10 ** (float(row["snr"]) / 10))
"""


def write_log(path, rows):
    rng, start = random.Random(1), datetime(2025, 3, 27)
    with path.open("w") as file:
        file.write("time,user,rsrp,snr\n")
        for row in range(rows):
            moment = (start + timedelta(seconds=row / 8)).isoformat(timespec="milliseconds")
            file.write(f"{moment},s{row % 8},-90,{rng.gauss(10, 6):.1f}\n")
    return path


def cost(*command):
    """CPU seconds and peak resident MiB."""
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    assert process.returncode == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main():
    with tempfile.TemporaryDirectory() as folder:
        small, large = (write_log(Path(folder, f"{rows}.csv"), rows) for rows in (100, ROWS))
        _, small_mib = cost(*EIH, "estimate", small)
        ours_s, large_mib = cost(*EIH, "estimate", large)
        bare_s, _ = cost(sys.executable, "-c", BARE, large)
    print(f"{ROWS:,} rows: {ours_s:.1f} s of CPU, {ours_s / bare_s:.1f} times the bare pass")
    print(f"peak {large_mib:.0f} MiB, {large_mib / small_mib:.1f} times that for 100 rows")


if __name__ == "__main__":
    main()
