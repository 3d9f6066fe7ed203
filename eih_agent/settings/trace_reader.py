"""Recorded channels and satellite links, which a mission plays back."""

import logging
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from eih_agent.planning.problem import Floats
from eih_agent.settings.logs import Log, read_channel_log, read_rate_log
from eih_agent.settings.trace_columns import TraceColumns
from firmware_bridge.logs.columns import RATE, SNR, TIME, USER, Column, listed

_GUESS = TraceColumns()


@dataclass(frozen=True, slots=True, eq=False)
class Trace:
    """`value[i]` holds from `time_s[i]` until the next row, and all repeats after `period_s`."""

    time_s: Floats
    value: Floats
    period_s: float

    def mean(self, until_s: float = math.inf, *, snr_db: bool = False) -> float:
        """The mean of the rows before `until_s`; for rows of SNR, their mean efficiency."""
        rows = self.value[: max(1, int(self.time_s.searchsorted(until_s)))]
        return float(np.mean(np.log2(1 + 10 ** (rows / 10)) if snr_db else rows))


def read_channel_trace(
    path: str | os.PathLike[str], given: TraceColumns = _GUESS
) -> dict[str, Trace]:
    """Each user's SNR in dB. Raises InputError if the file is wrong."""
    snr = replace(SNR, own_name="snr_db").named(given.snr_column, "traces.snr_column")
    snr = snr.ignoring(given.snr_ignore_value, "traces.snr_ignore_value =")
    user = replace(USER, own_name="user").named(given.user_column, "traces.user_column")
    log = read_channel_log(path, snr, _time(given), user)
    _warn(path, log)
    return {user: _trace(*rows) for user, rows in log.users.items()}


def read_backhaul_trace(path: str | os.PathLike[str], given: TraceColumns = _GUESS) -> Trace:
    """The satellite link's rate in bit/s. Raises InputError if the file is wrong."""
    rate = replace(RATE, own_name="backhaul_bps")
    rate = rate.named(given.backhaul_column, "traces.backhaul_column")
    rate = rate.in_unit(given.backhaul_unit, "traces.backhaul_unit =")
    rate = rate.ignoring(given.backhaul_ignore_value, "traces.backhaul_ignore_value =")
    time = _time(given)
    if given.backhaul_time_column:
        time = time.named(given.backhaul_time_column, "traces.backhaul_time_column")
    log = read_rate_log(path, rate, time, Column("user", usual=()))
    _warn(path, log)
    (rows,) = log.users.values()
    return _trace(*rows)


def merge_repeats(time_s: Floats, values: Floats) -> tuple[Floats, Floats]:
    """One row for each of the sorted times, with the mean of the values that share it."""
    firsts = np.flatnonzero(np.diff(time_s, prepend=-np.inf))
    return time_s[firsts], np.add.reduceat(values, firsts) / np.diff(firsts, append=len(values))


def warn_of_strangers(path: Path, ids: Sequence[str]) -> None:
    _say(path, f"no user has the id {listed(ids)}, so those rows are not used")


def _time(given: TraceColumns) -> Column:
    time = replace(TIME, own_name="time_s").named(given.time_column, "traces.time_column")
    return time.in_unit(given.time_unit, "traces.time_unit =")


def _trace(time_s: Floats, values: Floats) -> Trace:
    time_s, values = merge_repeats(time_s, values)
    spacing_s = float(np.median(np.diff(time_s))) if len(time_s) > 1 else 1.0
    return Trace(time_s, values, float(time_s[-1]) + spacing_s)


def _warn(path: str | os.PathLike[str], log: Log) -> None:
    skips = [f"skipped: {reason} ({tally})" for reason, tally in log.skipped.items()]
    for message in (*log.warnings, *skips):
        _say(path, message)


def _say(path: str | os.PathLike[str], message: str) -> None:
    logging.getLogger(__name__).warning("warning: %r: %s", str(path), message)
