"""Recorded channels and satellite links, which a mission plays back."""

import csv
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, slots=True, eq=False)
class Trace:
    """`value[i]` holds from `time_s[i]` until the next row, and all repeats after `period_s`."""

    time_s: NDArray[np.float64]
    value: NDArray[np.float64]
    period_s: float


def read_channel_trace(path: str | os.PathLike[str]) -> dict[str, Trace]:
    """Each user's SNR in dB."""
    return _read(path, "snr_db")


def read_backhaul_trace(path: str | os.PathLike[str]) -> Trace:
    """The satellite link's rate in bit/s."""
    return _read(path, "backhaul_bps")[""]


def mean_efficiencies(path: str | os.PathLike[str]) -> dict[str, float]:
    """Each user's mean of log2(1 + SNR) over the rows of a channel trace."""
    return {
        user: float(np.log2(1 + 10 ** (trace.value / 10)).mean())
        for user, trace in read_channel_trace(path).items()
    }


def _read(path: str | os.PathLike[str], column: str) -> dict[str, Trace]:
    rows: dict[str, list[tuple[float, float]]] = {}
    with Path(path).open(newline="") as file:
        for row in csv.DictReader(file):
            rows.setdefault(row.get("user", ""), []).append(
                (float(row["time_s"]), float(row[column]))
            )
    start = min(min(pairs)[0] for pairs in rows.values())
    traces = {}
    for user, pairs in rows.items():
        time_s, value = np.array(sorted(pairs)).T
        time_s = time_s - start
        spacing = float(np.median(np.diff(time_s))) if len(time_s) > 1 else 1.0
        traces[user] = Trace(time_s, value, float(time_s[-1]) + spacing)
    return traces
