"""`eih estimate`: each user's spectral efficiency, from a log of its channel."""

import argparse
import re
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np

from eih_agent.cli.column_flags import add_column_flags, columns_of
from eih_agent.errors import InputError
from eih_agent.estimation.efficiency import sample_efficiency
from eih_agent.estimation.tracker import EfficiencyTracker
from eih_agent.output import print_json, printable, table
from eih_agent.settings.control import Control
from eih_agent.settings.logs import Log, read_channel_log
from eih_agent.settings.model import Radio
from eih_agent.settings.quantities import parse_quantity
from eih_agent.settings.trace_reader import merge_repeats
from firmware_bridge.protocol.reports import CHANNEL_KINDS


@dataclass(frozen=True)
class _Estimate:
    id: str
    samples: int
    spectral_efficiency: float
    mean_spectral_efficiency: float
    uncertainty: float
    age_s: float


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", metavar="LOG", help="a table of measurements, such as a CSV file")
    add_column_flags(parser)
    add(
        "--kind",
        choices=CHANNEL_KINDS,
        default="snr_db",
        help="what each value is (default: snr_db, an instantaneous SNR)",
    )
    add(
        "--noise-dbm",
        type=_quantity("dBm", -250, 50),
        metavar="DBM",
        help=f"the noise floor for --kind rssi_dbm (default: {Radio.noise_dbm:g})",
    )
    add(
        "--memory",
        type=_quantity("s", 0.001, 1e9),
        default=Control.memory_s,
        metavar="TIME",
        help="how fast the latest estimate forgets, as in 30 or 5min (default: %(default)g s)",
    )


def run(args: argparse.Namespace) -> None:
    if args.noise_dbm is not None and args.kind != "rssi_dbm":
        raise InputError("--noise-dbm applies only with --kind rssi_dbm")
    noise_dbm = Radio.noise_dbm if args.noise_dbm is None else args.noise_dbm
    log = read_channel_log(args.log, *columns_of(args, args.kind), args.kind, noise_dbm)
    estimates = _estimate(log, args.kind, noise_dbm, args.memory)
    for warning in log.warnings:
        print(printable(f"warning: {args.log}: {warning}"), file=sys.stderr)
    (_print_json if args.json else _print_text)(log, estimates)


def _quantity(unit: str, least: float, most: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = parse_quantity(text, unit)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        if not least <= value <= most:
            raise argparse.ArgumentTypeError(f"must lie between {least:g} and {most:g} {unit}")
        return value

    return parse


def _estimate(log: Log, kind: str, noise_dbm: float, memory_s: float) -> list[_Estimate]:
    """What the daemon's tracker would hold at the end of the log."""
    end_s = max(float(time_s[-1]) for time_s, _ in log.users.values())
    estimates = []
    for user in sorted(log.users, key=_natural_order):
        time_s, values = log.users[user]
        efficiencies = np.fromiter(
            (sample_efficiency(kind, float(value), noise_dbm) for value in values), float
        )
        tracker = EfficiencyTracker(prior=0.0, memory_s=memory_s)
        for moment_s, efficiency in zip(*merge_repeats(time_s, efficiencies), strict=True):
            tracker.add(float(moment_s), float(efficiency))
        mean = float(efficiencies.mean())
        doubt, age_s = tracker.uncertainty(end_s), round(tracker.age_s(end_s), 6)
        estimates.append(_Estimate(user, len(values), tracker.mean, mean, doubt, age_s))
    return estimates


def _natural_order(user: str) -> tuple[str, str]:
    """Puts s2 before s10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), user), user


def _print_json(log: Log, estimates: list[_Estimate]) -> None:
    print_json(
        {
            "users": [asdict(estimate) for estimate in estimates],
            "columns": {
                "value": log.value_column,
                "time": log.time_column,
                "user": log.user_column,
            },
            "skipped_rows": sum(tally.rows for tally in log.skipped.values()),
            "skipped": [{"reason": why, **asdict(tally)} for why, tally in log.skipped.items()],
            "ignored_lines": log.ignored_lines,
            "warnings": log.warnings,
        }
    )


def _print_text(log: Log, estimates: list[_Estimate]) -> None:
    columns = {"values": log.value_column, "times": log.time_column, "users": log.user_column}
    read = ", ".join(f"{what} from '{name}'" for what, name in columns.items() if name is not None)
    print(printable(f"Spectral efficiency in bit/s/Hz, with {read}"), end="\n\n")
    rows = [
        [
            each.id,
            f"{each.samples:,}",
            f"{each.spectral_efficiency:.4f}",
            f"{each.uncertainty:.4f}",
            f"{each.age_s:.1f} s",
            f"{each.mean_spectral_efficiency:.4f}",
        ]
        for each in estimates
    ]
    print(table(["user", "samples", "latest", "uncertainty", "age", "mean"], rows))
    if log.skipped or log.ignored_lines:
        print()
    for reason, tally in log.skipped.items():
        print(f"Skipped: {reason} ({tally})")
    if log.ignored_lines:
        print(f"Lines of titles, comments, units or footers left out: {log.ignored_lines:,}")
