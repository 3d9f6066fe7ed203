"""`eih hil`: check one unit against the protocol, or fly a mission with real units in the loop."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from eih_agent.cli.arguments import SPEED, add_mission_flags, checked, with_mission_flags
from eih_agent.cli.mission_view import ProgressView
from eih_agent.control.controller import Controller
from eih_agent.daemon.children import unwind_on_signals
from eih_agent.errors import InputError, Refusal
from eih_agent.hil.bench import Bench, Wiring
from eih_agent.hil.conformance import Conformance
from eih_agent.hil.findings import Finding, junit
from eih_agent.hil.partly_real import PartlyRealHardware
from eih_agent.hil.unit_under_test import UnitUnderTest
from eih_agent.output import print_json, printable
from eih_agent.settings.fields import ENDPOINT
from eih_agent.settings.hil import DURATION
from eih_agent.settings.load import load_scenario, parse_scenario
from eih_agent.settings.model import Agent, Scenario
from firmware_bridge.keys import ClientKeys, KeyFileError
from firmware_bridge.protocol.reports import ROLES
from firmware_bridge.transport import default_endpoint, is_local

_TEST_HUB = {"bandwidth_hz": 5e5, "backhaul_bps": 5e5, "compute_cps": 1e9}
_TEST_USER = {"cycles_per_bit": 3000, "output_ratio": 0.05, "spectral_efficiency": 4}


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    summary = "play the agent against one unit, and report which protocol rules it keeps"
    check = actions.add_parser("check", help=summary, description=summary)
    check.set_defaults(action=_check)
    check.add_argument(
        "program",
        nargs="*",
        metavar="-- COMMAND",
        help="the unit, to be started with $EIH_ENDPOINT set (default: wait for one to connect)",
    )
    users = check.add_mutually_exclusive_group()
    users.add_argument("-c", "--config", metavar="FILE", help="the hub whose agent to play")
    users.add_argument(
        "--user", action="append", metavar="ID", help="a user to schedule; may be repeated"
    )
    check.add_argument("--ack", type=checked(DURATION), metavar="S", help="instead of hil.ack_s")

    summary = "fly a scenario in real time, with real units and scripted faults, to a verdict"
    fly = actions.add_parser("run", help=summary, description=summary)
    fly.set_defaults(action=_run)
    add = fly.add_argument
    add("file", metavar="FILE", help="a scenario")
    add(
        "--real",
        type=_roles,
        default=[],
        action="extend",
        metavar="ROLES",
        help=f"which of {','.join(ROLES)} are real units (default: none)",
    )
    add("--agent", type=checked(ENDPOINT), metavar="ENDPOINT", help="an agent that runs already")
    add("--agent-key", type=Path, metavar="FILE", help="that agent's public key, for CURVE")
    add("--speed", type=SPEED, default=1.0, metavar="N", help="mission seconds per real second")
    add("--log", type=Path, metavar="FILE", help="keep the logs of the bench's processes here")
    add_mission_flags(fly)

    for action in check, fly:
        add = action.add_argument
        add("--endpoint", type=checked(ENDPOINT), help="for real units, instead of agent.endpoint")
        add("--secret-key", type=Path, metavar="FILE", help="instead of agent.secret_key")
        add("--unit-keys", type=Path, metavar="DIR", help="instead of agent.unit_keys")
        add(
            "--wait",
            type=checked(DURATION),
            default=60.0,
            metavar="S",
            help="how long the others have to connect (default: 60)",
        )
        add("--junit", type=Path, metavar="FILE", help="also write the verdict as JUnit XML")
        add("--json", action="store_true", default=argparse.SUPPRESS, help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    unwind_on_signals()
    for path in filter(None, (args.junit, getattr(args, "log", None))):
        try:
            path.open("a").close()  # fails now, and not after the run
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        return int(args.action(args))
    except KeyFileError as error:
        raise InputError(str(error)) from None


def _check(args: argparse.Namespace) -> int:
    if args.config:
        scenario = load_scenario(args.config)
    else:
        ids = args.user or ["user-1", "user-2"]
        users = [{"id": id, "data_bits": n * 1e7, **_TEST_USER} for n, id in enumerate(ids, 1)]
        scenario = parse_scenario({"hub": _TEST_HUB, "user": users}, "--user")
    plan = Controller(scenario).step(0.0)
    if plan is None:
        raise Refusal("these settings give no schedule to test with; try `eih plan` on them")
    with UnitUnderTest(_listen(scenario, args), args.program) as tested:
        if not args.program:
            _say(f"Waiting for a unit at {tested.endpoint}")
        findings = Conformance(tested, plan, args.ack or scenario.hil.ack_s, args.wait).findings()
    return _give_verdict(args, "eih.hil.check", findings, unit=tested.unit)


def _run(args: argparse.Namespace) -> int:
    scenario = with_mission_flags(load_scenario(args.file), args)
    listen, keys = _listen(scenario, args), None
    if args.agent_key:
        if not (args.agent and listen.secret_key):
            raise InputError("--agent-key goes with --agent, and needs --secret-key for the bench")
        keys = ClientKeys.load(args.agent_key, listen.secret_key)
    if args.agent and not (keys or is_local(args.agent)):
        raise InputError(f"{args.agent} is on another board; give --agent-key and --secret-key")
    if args.real and args.agent and args.agent == (listen.endpoint or default_endpoint()):
        raise InputError(f"the agent has {args.agent}; give real units another with --endpoint")
    hardware = PartlyRealHardware(scenario)
    wiring = Wiring(frozenset(args.real), listen, args.agent, keys, args.wait, args.log)
    view = ProgressView()
    with Bench(hardware, args.speed, wiring, _say) as bench:
        findings = bench.run(view)
    view.close(hardware)
    stages = {role: "modelled" if role in args.real else "emulated" for role in ROLES}
    stages |= dict.fromkeys(hardware.measured, "measured")
    if not args.json:
        print("Stages:", ", ".join(f"{role} {how}" for role, how in stages.items()), end="\n\n")
    times = {"predicted_s": hardware.predicted_s, "latency_s": hardware.latency_s}
    return _give_verdict(args, "eih.hil.run", findings, stages=stages, **times)


def _roles(text: str) -> list[str]:
    roles = [role.strip() for role in text.split(",")]
    if not set(roles) <= set(ROLES):
        raise argparse.ArgumentTypeError(f"must be drawn from {','.join(ROLES)}, not {text!r}")
    return roles


def _listen(scenario: Scenario, args: argparse.Namespace) -> Agent:
    """Where real units find us, and who may come in."""
    given = {key: getattr(args, key) for key in ("endpoint", "secret_key", "unit_keys")}
    listen = replace(scenario.agent, **{key: value for key, value in given.items() if value})
    if listen.unit_keys and not listen.secret_key:
        raise InputError("the units' keys need --secret-key or agent.secret_key too")
    return listen


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _give_verdict(
    args: argparse.Namespace, suite: str, findings: Sequence[Finding], **facts: Any
) -> int:
    failed = [finding.rule for finding in findings if finding.result == "fail"]
    if args.junit:
        args.junit.write_bytes(junit(suite, findings))
    if args.json:
        print_json({"passed": not failed, **facts, "rules": list(map(asdict, findings))})
    else:
        width = max(len(finding.rule) for finding in findings)
        for finding in findings:
            detail = f"\n{'':{width + 8}}".join(map(printable, finding.detail.split("\n")))
            print(f"{finding.result.upper()}  {finding.rule:{width}}  {detail}")
        print(f"\nFailed: {', '.join(failed)}." if failed else "\nPassed.")
    return 1 if failed else 0
