"""`eih check`: validate a settings file, and warn of what is valid but probably not meant."""

import argparse
import math
import os
from collections.abc import Iterator

from eih_agent.cli.output import print_json, printable, si
from eih_agent.errors import InputError
from eih_agent.planning.optimum import orchestrate
from eih_agent.settings.load import load_scenario
from eih_agent.settings.model import Scenario


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a scenario or hub configuration")


def run(args: argparse.Namespace) -> None:
    scenario = load_scenario(args.file)
    for key, path in vars(scenario.traces).items():
        if path is not None and not os.access(path, os.R_OK):
            raise InputError(f"{args.file}: traces.{key}: cannot read {path}")
    warnings = list(_warnings(scenario))
    count = len(scenario.users)
    if args.json:
        print_json({"valid": True, "user_count": count, "warnings": warnings})
        return
    data = si(float(scenario.demand.data_bits.sum()), "bit")
    print(printable(f"{args.file}: valid; {count} user{'s' * (count != 1)} with {data} to send"))
    for warning in warnings:
        print(printable(f"warning: {warning}"))


def _warnings(scenario: Scenario) -> Iterator[str]:
    # Only a warning, since a hub's file is often checked on another machine.
    for key in ("secret_key", "unit_keys"):
        path = getattr(scenario.agent, key)
        if path is not None and not os.access(path, os.R_OK):
            yield f"agent.{key}: cannot read {path}"
    plan = orchestrate(scenario.capacity, scenario.demand)
    deadline_s = scenario.control.deadline_s
    if math.isinf(plan.latency_s):
        yield f"the data can never all leave the hub; the bottleneck is {plan.bottleneck}"
    elif deadline_s is not None and plan.latency_s > deadline_s:
        yield (
            f"the best plan takes {plan.latency_s:.6g} s, but control.deadline_s is "
            f"{deadline_s:g}; the bottleneck is {plan.bottleneck}"
        )
