import json
import subprocess
import sys
from pathlib import Path

PROGRAM = """
import structlog
from firmware_bridge.process import configure_logging
configure_logging()
structlog.get_logger().warning("odd", user="\\x1b[2J")
print("went on")
"""


def run(stderr):
    command = [sys.executable, "-c", PROGRAM]
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=stderr, text=True, timeout=60)


def test_off_a_terminal_the_log_is_json_on_stderr():
    entry = json.loads(run(subprocess.PIPE).stderr)
    assert (entry["event"], entry["level"], entry["user"]) == ("odd", "warning", "\x1b[2J")


def test_a_log_on_a_full_disk_does_not_end_the_process():
    with Path("/dev/full").open("w") as full:
        result = run(full)
    assert (result.returncode, result.stdout) == (0, "went on\n")
