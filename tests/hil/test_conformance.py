"""`eih hil check` against sound and broken units. A check mostly waits, so they run at once."""

import json
import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from subprocess import PIPE
from xml.etree import ElementTree

import pytest

from eih_agent.cli.main import main
from eih_agent.daemon.children import scratch_folder
from eih_agent.hil.conformance import Conformance
from eih_agent.hil.unit_under_test import UnitUnderTest
from eih_agent.settings.model import Agent
from firmware_bridge.keys import ClientKeys, create_keys
from firmware_bridge.unit import Unit
from tests.firmware_bridge.messages import SCHEDULE
from tests.hil import bare_unit
from tests.support import EIH, eih, running

ROOT = Path(__file__).parents[2]
BARE = [sys.executable, bare_unit.__file__]
RULES_BROKEN_BY = {
    "nothing": [],
    "no roles": ["join"],
    "cannot apply": ["join"],
    "no heartbeat": ["heartbeat"],
    "slow": ["ack_time"],
    "takes older": ["order"],
    "sequence only": ["order"],
    "no lease": ["lease"],
    "lease too short": ["lease"],
    "stays on fallback": ["lease"],
    "no second ack": ["duplicates"],
    "repeats renew": ["duplicates"],
    "hello without version": ["restart"],
    "no reconnect": ["restart"],
    "same boot": ["restart"],
    "no unknown fields": ["unknown_fields"],
    "any v": ["bad_message"],
    "dies of garbage": ["bad_message"],
    "bad report": ["encoding"],
}


@contextmanager
def checking(commands):
    """Start these before any thread binds: a fork would hold its endpoint for a moment."""
    with ExitStack() as stack:
        yield {
            name: stack.enter_context(running("hil", "check", "--json", *flags, stdout=PIPE))
            for name, flags in commands.items()
        }


def check_bare(flaw):
    stop = threading.Event()
    with scratch_folder() as folder, UnitUnderTest(Agent(f"ipc://{folder}/s")) as tested:
        thread = threading.Thread(target=bare_unit.serve, args=(tested.endpoint, flaw, stop))
        thread.start()
        try:
            findings = Conformance(tested, SCHEDULE, 1, 2 if flaw == "no roles" else 30).findings()
            return {finding.rule: finding.result for finding in findings}
        finally:
            stop.set()
            thread.join()


def check_over_curve(listed):
    with scratch_folder() as folder:
        create_keys(folder, "hub")
        create_keys(folder / "units", "sdr")
        create_keys(folder, "stranger")
        secret = folder / ("units/sdr.key_secret" if listed else "stranger.key_secret")
        keys, stop = ClientKeys.load(folder / "hub.key", secret), threading.Event()

        def serve():
            with Unit("sdr", ["radio"], endpoint=tested.endpoint, keys=keys) as unit:
                while not stop.is_set():
                    unit.poll(0.05)

        listen = Agent("tcp://127.0.0.1:*", folder / "hub.key_secret", folder / "units")
        with UnitUnderTest(listen) as tested, ThreadPoolExecutor() as pool:
            pool.submit(serve)
            try:
                return Conformance(tested, SCHEDULE, 5, 30 if listed else 3).findings()
            finally:
                stop.set()


def test_each_mistake_fails_its_own_rule_and_no_other():
    commands = {flaw: ["--ack", 2, "--", *BARE, flaw] for flaw in ("same boot", "dies of garbage")}
    flaws = [flaw for flaw in RULES_BROKEN_BY if flaw not in commands]
    with checking(commands) as processes, ThreadPoolExecutor(len(flaws)) as pool:
        found = dict(zip(flaws, pool.map(check_bare, flaws), strict=True))
        for flaw, process in processes.items():
            rules = json.loads(process.communicate()[0])["rules"]
            found[flaw] = {rule["rule"]: rule["result"] for rule in rules}
    failed = {flaw: [r for r in rules if rules[r] == "fail"] for flaw, rules in found.items()}
    assert failed == RULES_BROKEN_BY
    cut_short = [flaw for flaw, rules in found.items() if "skip" in rules.values()]
    assert cut_short == ["no roles", "cannot apply", "no reconnect"]


def test_the_manuals_unit_and_our_drivers_pass_and_curve_admits_only_listed_keys():
    script = re.search(
        r"```python\n(.*?)```", (ROOT / "docs/integrating/writing-a-unit.md").read_text(), re.S
    )
    settings = "-c", ROOT / "config/drivers.toml"
    units = {"my-radio": ["--", sys.executable, "-c", script[1]]}
    for kind in ("tc", "cgroup", "serial"):
        units[kind] = [*settings, "--", *EIH, "unit", kind, *settings, "--dry-run"]
    commands = {name: ["--ack", 5, *flags] for name, flags in units.items()}
    with checking(commands) as processes, ThreadPoolExecutor(2) as pool:
        listed, unlisted = pool.map(check_over_curve, (True, False))
        for name, process in processes.items():
            verdict = json.loads(process.communicate()[0])
            assert [rule["result"] for rule in verdict["rules"]] == ["pass"] * 10, verdict
            assert (process.returncode, verdict["passed"], verdict["unit"]) == (0, True, name)
    assert {finding.result for finding in listed} == {"pass"}
    assert unlisted[0].result == "fail" and "was refused" in unlisted[0].detail


def test_a_units_words_stay_text_on_the_screen_and_in_junit(tmp_path):
    done = eih("hil", "check", "--junit", tmp_path / "v.xml", "--", *BARE, "cannot apply")
    said = r"it could not apply its first schedule: no\x00 <such> \x1b"
    assert done.returncode == 1
    assert f"FAIL  join            {said}\n" in done.stdout
    suite = ElementTree.parse(tmp_path / "v.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["10", "1", "8"]
    assert suite.find("testcase[@name='join']/failure").get("message") == said


def test_a_command_that_exits_fails_at_once_with_its_last_words():
    with UnitUnderTest(Agent(), ["sh", "-c", "echo no such device; exit 3"]) as tested:
        join = Conformance(tested, SCHEDULE, 1, wait_s=600).findings()[0]
    assert join.detail.endswith("it exited with status 3; the log ends:\nno such device")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--", "/no/such/unit"], "cannot run /no/such/unit"),
        (["--user", "a", "--user", "a"], "two users have the id 'a'"),
        (["--unit-keys", "keys"], "need --secret-key"),
        (["--junit", "/no/such/folder/v.xml"], "cannot write /no/such/folder/v.xml"),
    ],
)
def test_bad_flags_are_named(flags, cause, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert main(["hil", "check", *flags]) == 2
    assert cause in capsys.readouterr().err
