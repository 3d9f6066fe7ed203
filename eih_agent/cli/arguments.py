"""Flags that several commands share."""

import argparse
from collections.abc import Callable
from dataclasses import replace

from eih_agent.errors import InputError
from eih_agent.settings.control import POLICIES
from eih_agent.settings.fields import Kind, Place, Quantity
from eih_agent.settings.model import Scenario


def checked(kind: Kind) -> Callable[[str], object]:
    """An argparse type that reads a flag as a setting of this kind is read."""

    def read(text: str) -> object:
        try:
            return kind.read(text, Place(""))
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return read


SPEED = checked(Quantity("", least=0.01, most=1000))


def add_mission_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--policy", choices=POLICIES, help="instead of control.policy")
    parser.add_argument("--seed", type=int, help="for the fading, instead of simulation.seed")


def with_mission_flags(scenario: Scenario, args: argparse.Namespace) -> Scenario:
    if args.policy is not None:
        scenario = replace(scenario, control=replace(scenario.control, policy=args.policy))
    if args.seed is not None:
        if not 0 <= args.seed < 2**63:
            raise InputError(f"--seed must be from 0 to 2^63 - 1, not {args.seed}")
        scenario = replace(scenario, simulation=replace(scenario.simulation, seed=args.seed))
    return scenario
