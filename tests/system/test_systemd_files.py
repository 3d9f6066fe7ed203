"""The units and the install script, as far as they can be checked without running them."""

import json
import re
import subprocess

import pytest

from tests.namespaces import need
from tests.system.board import PROJECT

SCRIPT = PROJECT / "systemd/install.sh"
UNITS = sorted(SCRIPT.parent.glob("*.service"))
each_unit = pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.stem)


def analyze(*words):
    need("systemd-analyze")
    return subprocess.run(["systemd-analyze", *words], capture_output=True, text=True, timeout=60)


def verify(folder, spoil=str):
    """`verify` wants each program to exist, and forgives a wrong key without the flag."""
    for unit in UNITS:
        text = unit.read_text().replace("/opt/eih/current/bin/eih", "/bin/true")
        (folder / unit.name).write_text(spoil(text))
    return analyze("verify", "--recursive-errors=no", *folder.iterdir())


def test_systemd_accepts_every_line_and_would_not_accept_a_wrong_one(tmp_path):
    done = verify(tmp_path)
    assert (done.returncode, "eih-" in done.stderr) == (0, False), done.stderr
    spoilt = verify(tmp_path, lambda text: text.replace("WatchdogSec", "WatchdogSecs"))
    assert (spoilt.returncode, "WatchdogSecs" in spoilt.stderr) == (1, True)


@each_unit
def test_the_sandbox_scores_2_or_less_and_as_the_manual_says(unit):
    score = ["security", "--offline=true", unit]
    assert analyze(*score, "--threshold=20").returncode == 0
    manual = (PROJECT / "docs/operating/deployment.md").read_text()
    (stated,) = re.findall(rf"^\| `{unit.stem}\w*` \|.* (\d\.\d) \|$", manual, re.MULTILINE)
    if analyze("--version").stdout.startswith("systemd 252 "):  # the weights differ by version
        assert f": {stated} " in analyze(*score).stdout.splitlines()[-1]


def test_the_units_share_one_sandbox():
    sandboxes = {unit.read_text().split("\n# The sandbox")[1] for unit in UNITS}
    assert (len(UNITS), len(sandboxes)) == (9, 1)


@each_unit
def test_a_unit_never_gives_up_and_waits_for_no_network_clock_or_agent(unit):
    lines = unit.read_text().splitlines()
    assert {"Restart=always", "StartLimitIntervalSec=0"} <= set(lines)
    ties = [line for line in lines if re.match("(Wants|After|Requi.*|BindsTo|PartOf)=", line)]
    allowed = r"After=eih-agent.service|\w+=(modprobe@\S+ ?|eih-groups.service)+"
    assert all(re.fullmatch(allowed, tie) for tie in ties)


def test_the_script_passes_shellcheck():
    need("shellcheck")
    done = subprocess.run(["shellcheck", "--format=json", SCRIPT], capture_output=True)
    assert json.loads(done.stdout) == []
