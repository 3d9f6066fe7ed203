"""The flags that say how to read a table, which `eih estimate` and `eih source csv` share."""

import argparse

from eih_agent.settings.logs import column_for
from firmware_bridge.logs.columns import ABSENT, TIME, USER, Column
from firmware_bridge.logs.times import TIME_UNITS

COLUMN_FLAGS = ("snr_column", "user_column", "time_column", "time_unit", "ignore_value")


def add_column_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a table's columns, by name or by place from 1").add_argument
    add("--snr-column", metavar="NAME", help="the column of SNRs, or of the reports of --kind")
    add("--user-column", metavar="NAME", help=f"the column of ids, or '{ABSENT}'")
    add("--time-column", metavar="NAME", help=f"the column of times, or '{ABSENT}'")
    add("--time-unit", choices=TIME_UNITS, help="of times that are bare numbers")
    add("--ignore-value", type=float, metavar="N", help="a value that means idle or not measured")


def columns_of(args: argparse.Namespace, kind: str) -> tuple[Column, Column, Column]:
    """Of the value, the time and the user."""
    value = column_for(kind).named(args.snr_column, "--snr-column")
    return (
        value.ignoring(args.ignore_value, "--ignore-value"),
        TIME.named(args.time_column, "--time-column").in_unit(args.time_unit, "--time-unit"),
        USER.named(args.user_column, "--user-column"),
    )
