"""`eih run`: the daemon."""

import argparse
from pathlib import Path

from eih_agent.cli.arguments import SPEED, checked
from eih_agent.daemon.agent import Agent
from eih_agent.daemon.log import spooled_logging
from eih_agent.settings.fields import ENDPOINT


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-c", "--config", metavar="FILE", type=Path, required=True, help="the hub's settings"
    )
    parser.add_argument("--endpoint", type=checked(ENDPOINT), help="instead of agent.endpoint")
    parser.add_argument(
        "--speed", type=SPEED, default=1.0, metavar="N", help="run the clock N times as fast"
    )


def run(args: argparse.Namespace) -> None:
    with spooled_logging():
        Agent(args.config, args.endpoint, args.speed).run()
