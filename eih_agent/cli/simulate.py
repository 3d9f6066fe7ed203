"""`eih simulate`: the flight controller against the hardware model, in virtual time."""

import argparse

from eih_agent.cli.arguments import add_mission_flags, with_mission_flags
from eih_agent.cli.mission import ProgressView, print_outcome
from eih_agent.settings.load import load_scenario
from eih_agent.simulation.virtual import simulate


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a scenario")
    add_mission_flags(parser)


def run(args: argparse.Namespace) -> None:
    view = ProgressView(first_after_s=2.0)
    hardware = simulate(with_mission_flags(load_scenario(args.file), args), watch=view)
    view.close(hardware)
    print_outcome(hardware, args.json)
