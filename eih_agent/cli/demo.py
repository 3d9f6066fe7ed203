"""`eih demo`: the daemon and emulated units as real processes, to the end of a mission."""

import argparse
import math
import sys
from pathlib import Path

from eih_agent.cli.arguments import SPEED, add_mission_flags, with_mission_flags
from eih_agent.cli.mission_view import ProgressView, print_outcome
from eih_agent.daemon.children import unwind_on_signals
from eih_agent.errors import Refusal
from eih_agent.settings.load import load_scenario
from eih_agent.simulation import demo
from eih_agent.simulation.hardware import Hardware

_FOUR_USERS = Path(demo.__file__).with_name("four-users.toml")
_WALL_S = 14.0
_FASTEST_DEFAULT = 20.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?",
        default=_FOUR_USERS,
        help="a scenario (default: the paper's four users, with Rayleigh fading)",
    )
    parser.add_argument(
        "--speed",
        type=SPEED,
        metavar="N",
        help="mission seconds per real second (default: to last about 15 s, but 20 at most)",
    )
    add_mission_flags(parser)


def run(args: argparse.Namespace) -> None:
    hardware = Hardware(with_mission_flags(load_scenario(args.file), args))
    scenario = hardware.scenario
    if hardware.predicted_s == math.inf and not (scenario.events or scenario.traces.backhaul):
        raise Refusal("this mission can never end; `eih plan` names the bottleneck")
    speed = args.speed or min(max(1.0, hardware.predicted_s / _WALL_S), _FASTEST_DEFAULT)
    print(f"Flying at {speed:.3g} times real time.", file=sys.stderr)
    unwind_on_signals()
    view = ProgressView()
    demo.fly(hardware, speed, view)
    view.close(hardware)
    print_outcome(hardware, args.json)
