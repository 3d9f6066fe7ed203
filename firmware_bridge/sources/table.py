"""Channel samples from a table, such as a CSV file, as `eih estimate` reads it."""

import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from firmware_bridge.logs.columns import Column
from firmware_bridge.logs.samples import Sample, Samples
from firmware_bridge.logs.text import Lines
from firmware_bridge.protocol import Channel
from firmware_bridge.sources.reading import TOO_LONG, Account, Reading

_ROWS_TO_JUDGE = 30


@dataclass(frozen=True)
class TableFormat:
    columns: tuple[Column, Column, Column]  # of the value, the time and the device
    kind: str
    noise_dbm: float | None
    possible: Callable[[float], bool]  # whether a radio could have measured a value


def read_table(
    file: io.BufferedReader, account: Account, form: TableFormat, live: bool = False
) -> Iterator[Reading]:
    lines = Lines(file, lambda: account.skip(TOO_LONG))
    samples = Samples(lines, *form.columns, small=True, live=live)
    try:
        for count, sample in enumerate(samples, 1):
            if live and count == _ROWS_TO_JUDGE:
                for warning in samples.warnings:
                    account.warn(warning)
            value = _value(sample, samples.value_units, form.kind)
            if value is None or not form.possible(value):
                reason = "wrong unit" if value is None else "impossible value"
                samples.skip(reason, sample.line, f"{sample.value:g} {sample.unit}".strip())
            else:
                account.recognised = True
                report = Channel([sample.user], [value], form.kind, noise_dbm=form.noise_dbm)
                yield Reading(sample.time_s, report)
        if not account.recognised:
            raise samples.nothing_usable()
    finally:  # A live table ends by being stopped.
        account.skipped.update({reason: tally.rows for reason, tally in samples.skipped.items()})
        account.warnings += [text for text in samples.warnings if text not in account.warnings]


def _value(sample: Sample, column_units: list[str], kind: str) -> float | None:
    """The value in the unit that the kind's name ends in. None if the cell has another."""
    unit = kind.rpartition("_")[2]
    if sample.unit:
        return sample.value if sample.unit.lower() == unit else None
    if unit == "db" and any(stated.lower() in ("linear", "lin") for stated in column_units):
        return 10 * math.log10(sample.value) if sample.value > 0 else -math.inf
    return sample.value
