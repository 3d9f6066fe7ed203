"""`eih simulate`: the flight controller against the hardware model, in virtual time."""

import argparse
import sys
from pathlib import Path

from eih_agent.cli.arguments import add_mission_flags, with_mission_flags
from eih_agent.cli.mission_view import ProgressView, print_outcome
from eih_agent.cli.report import check_page, check_target, recorded_mission, write_page
from eih_agent.errors import InputError
from eih_agent.output import printable
from eih_agent.record.format import MARKER, segments_in
from eih_agent.settings.load import load_scenario
from eih_agent.settings.model import Scenario
from eih_agent.simulation.baselines import BASELINES, simulate_baseline
from eih_agent.simulation.hardware import Hardware
from eih_agent.simulation.virtual import simulate


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="a scenario")
    add_mission_flags(parser)
    parser.add_argument(
        "--record",
        metavar="PATH",
        type=Path,
        help="write a flight record to this file, or add one to this folder",
    )
    parser.add_argument("--report", metavar="PAGE", type=Path, help="draw the flight as HTML")
    parser.add_argument(
        "--baselines", action="store_true", help="also fly it on two hubs with no controller"
    )


def run(args: argparse.Namespace) -> None:
    scenario = with_mission_flags(load_scenario(args.file), args)
    if args.record or args.report:
        hardware = _fly_recorded(scenario, args.file, args.record, args.report)
    else:
        view = ProgressView(first_after_s=2.0)
        hardware = simulate(scenario, watch=view)
        view.close(hardware)
    baselines = {name: simulate_baseline(scenario, name) for name in BASELINES if args.baselines}
    print_outcome(hardware, args.json, baselines)


def _fly_recorded(scenario: Scenario, file: Path, to: Path | None, page: Path | None) -> Hardware:
    if to and not to.is_dir():
        check_target(to, MARKER, "a flight record")
    if page:
        check_page(page)
        if to and page.resolve() == to.resolve():
            raise InputError(f"{page}: --record and --report each need a file of their own")
    with recorded_mission(scenario, to) as (hardware, record):
        if page:
            found = segments_in(record) if record.is_dir() else [(0, 0, record)]
            write_page([path for run, _, path in found if run == found[-1][0]], page, file)
            print(printable(f"Wrote {page}"), file=sys.stderr)
    return hardware
