"""`eih up`: the agent and every unit that the settings set up, where there is no systemd."""

import argparse
import os
from pathlib import Path

from eih_agent.daemon.supervisor import Service, supervise
from eih_agent.output import print_json
from eih_agent.settings.load import load_scenario
from eih_agent.settings.sources import read_sources
from firmware_bridge.process import configure_logging

_DRIVERS = ("tc", "wifi", "cgroup", "serial")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-c", "--config", metavar="FILE", type=Path, required=True, help="the hub's settings"
    )


def run(args: argparse.Namespace) -> None:
    scenario, path = load_scenario(args.config), args.config.absolute()
    config = ["-c", str(path)]
    # Named so, the state folder also keeps the last good file, for a restart in flight.
    state_dir = scenario.agent.state_dir
    state = {"STATE_DIRECTORY": str(state_dir)} if state_dir and ":" not in str(state_dir) else {}
    agent = Service("agent", ["run", *config], state, vital=True)
    units = [Service(kind, ["unit", kind, *config]) for kind in _DRIVERS if getattr(scenario, kind)]
    if scenario.relay:
        units.append(Service("relay", ["relay", *config], vital=True))
    for source in read_sources(path.parent / "sources"):
        name = f"source-{source.name}"
        arguments = ["source", *config, "--name", name, *source.arguments]
        units.append(Service(name, arguments, feed=source.feed))
    os.chdir(path.parent)  # a source's paths start here, as those in the settings do
    configure_logging()
    starts = supervise(agent, units)
    if args.json:
        print_json({"starts": starts})
