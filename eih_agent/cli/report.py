"""`eih report`: a recorded or simulated flight as one HTML page."""

import argparse
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from eih_agent.cli.arguments import add_mission_flags, with_mission_flags
from eih_agent.cli.mission_view import ProgressView
from eih_agent.errors import InputError
from eih_agent.output import print_json, printable
from eih_agent.record.reader import Record, is_record
from eih_agent.report import page
from eih_agent.report.summary import summary_of, totals_of
from eih_agent.report.timeline import Timeline
from eih_agent.settings.load import load_scenario
from eih_agent.settings.model import Scenario
from eih_agent.simulation.hardware import Hardware
from eih_agent.simulation.recorded import simulate_into


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        metavar="RECORD_OR_SCENARIO",
        nargs="+",
        type=Path,
        help="a record's folder, segments of one, or a scenario to simulate",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="PAGE",
        type=Path,
        default=Path("report.html"),
        help="the page to write (default: report.html)",
    )
    parser.add_argument(
        "--user",
        metavar="ID",
        action="append",
        default=[],
        help="draw this user by name; may be repeated (default: those that finished last)",
    )
    add_mission_flags(parser)


def run(args: argparse.Namespace) -> None:
    source = args.sources[0]
    check_page(args.output)
    if len(args.sources) > 1 or is_record(source):
        if args.policy is not None or args.seed is not None:
            raise InputError("--policy and --seed are for a scenario; a record is drawn as flown")
        drawn = write_page(args.sources, args.output, source, args.user)
    else:
        scenario = with_mission_flags(load_scenario(source), args)
        with recorded_mission(scenario, None) as (_, record):
            drawn = write_page([record], args.output, source, args.user)
    if args.json:
        print_json(drawn)
    else:
        print("\n".join(map(printable, [*drawn["summary"], f"Wrote {args.output}"])))


@contextmanager
def recorded_mission(scenario: Scenario, path: Path | None) -> Iterator[tuple[Hardware, Path]]:
    """Simulate into a record at `path`, or into one that lasts only as long as the block."""
    with tempfile.TemporaryDirectory(prefix="eih-") as folder:
        path = path or Path(folder, "simulation")
        view = ProgressView(first_after_s=2.0)
        hardware = simulate_into(path, scenario, view)
        view.close(hardware)
        yield hardware, path


def check_page(path: Path) -> None:
    check_target(path, page.OPENING.encode(), "a page from `eih report`")


def check_target(path: Path, opening: bytes, what: str) -> None:
    """Refuse, before any work, a place that is not there and a file that is not ours to replace."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file in it")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(opening)) not in (b"", opening):
                raise InputError(f"{path}: exists and is not {what}; remove it or name another")


def write_page(
    paths: Sequence[Path], output: Path, source: Path, users: Sequence[str] = ()
) -> dict[str, Any]:
    record = Record(paths)
    timeline = Timeline(record, users)
    summary = summary_of(timeline, record)
    # A name such as mission.toml says little without its folder.
    *_, folder, name = "", "", *Path(os.path.normpath(source.absolute())).parts[1:]
    title = f"{folder}/{name}" if name in ("mission.toml", "record") else name
    output.write_text(page.render(timeline, title, summary), encoding="utf-8")
    return {
        "page": str(output),
        "summary": summary,
        **totals_of(timeline)._asdict(),
        "losses": [asdict(loss) for loss in record.losses],
    }
