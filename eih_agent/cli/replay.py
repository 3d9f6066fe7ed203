"""`eih replay`: decide a recorded flight again, and show the first difference."""

import argparse
from dataclasses import asdict
from pathlib import Path

from eih_agent.cli.arguments import checked
from eih_agent.errors import Refusal
from eih_agent.output import print_json, printable
from eih_agent.record.reader import Record
from eih_agent.record.replay import Outcome, replay
from eih_agent.settings.fields import Quantity

_LOSSES_SHOWN = 10


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "record", metavar="RECORD", nargs="+", type=Path, help="a record's folder, or segments"
    )
    parser.add_argument(
        "--tolerance",
        type=checked(Quantity("", most=1)),
        default=0.0,
        metavar="X",
        help="the relative difference to allow, such as 1e-9 for a record from another CPU "
        "(default: none, bit for bit)",
    )


def run(args: argparse.Namespace) -> int:
    record = Record(args.record)
    outcome = replay(record, args.tolerance)
    if not (outcome.schedules or outcome.difference):
        reason = "nothing to replay: no schedule in the record follows a readable snapshot"
        raise Refusal("\n".join([reason, *record.describe_losses(_LOSSES_SHOWN)]))
    if args.json:
        losses = [asdict(loss) for loss in record.losses]
        print_json({"identical": not outcome.difference, **asdict(outcome), "losses": losses})
    else:
        lines = [f"Lost: {loss}" for loss in record.describe_losses(_LOSSES_SHOWN)]
        print("\n".join(map(printable, lines + _verdict(outcome, args.tolerance))))
    return 1 if outcome.difference else 0


def _verdict(outcome: Outcome, tolerance: float) -> list[str]:
    lines = []
    if outcome.skipped_schedules:
        lines.append(f"Skipped {outcome.skipped_schedules:,} schedules to reach a snapshot.")
    if (found := outcome.difference) is None:
        how = f"within {tolerance:g}" if tolerance else "bit for bit"
        counts = f"{outcome.schedules:,} schedules from {outcome.messages:,} messages"
        return [*lines, f"Identical, {how}: {counts}."]
    return [
        *lines,
        f"The first difference comes after {outcome.schedules:,} identical schedules:",
        f"  time      {found.time_s:.3f} s, in {found.segment}",
        f"  sequence  {found.sequence} of epoch {found.epoch}",
        f"  field     {found.field}",
        *[f"  user      {found.user}"] * (found.user is not None),
        f"  recorded  {'nothing' if found.recorded is None else found.recorded}",
        f"  replayed  {'nothing' if found.replayed is None else found.replayed}",
    ]
