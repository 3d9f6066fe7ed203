"""Logs of the channel or the satellite link, as arrays in order of time for each user."""

import math
import os
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from eih_agent.errors import InputError
from eih_agent.estimation.efficiency import SNR_RANGE_DB, sample_efficiency
from eih_agent.planning.problem import Floats
from eih_agent.settings.quantities import parse_quantity
from firmware_bridge.logs import LogError
from firmware_bridge.logs.cells import quoted
from firmware_bridge.logs.columns import CQI, RSSI, SNR, Column
from firmware_bridge.logs.iperf3 import is_iperf3, read_iperf3
from firmware_bridge.logs.samples import SOLE_USER, Sample, Samples, Tally
from firmware_bridge.logs.text import Lines
from firmware_bridge.protocol.limits import MAX_AMOUNT

_IMPOSSIBLE, _WRONG_UNIT = "impossible value", "wrong unit"
_LINEAR = ("linear", "lin")
_SUSPECT_MEDIAN_DB = 50
_SUSPECT_PEAK_BPS = 1000
_SUSPECT_GAP_S = 20 * 86400


@dataclass(frozen=True)
class Log:
    """`users` maps each id to times, rising from the log's earliest at 0, and their values."""

    users: dict[str, tuple[Floats, Floats]]
    value_column: str
    time_column: str | None
    user_column: str | None
    skipped: dict[str, Tally]
    ignored_lines: int
    warnings: list[str]


def column_for(kind: str) -> Column:
    """The column that holds this kind of channel report."""
    return CQI if kind.startswith("cqi") else RSSI if kind == "rssi_dbm" else SNR


def read_channel_log(
    path: str | os.PathLike[str],
    value: Column,
    time: Column,
    user: Column,
    kind: str = "snr_db",
    noise_dbm: float = 0.0,
) -> Log:
    """The reports of one kind that a radio could have made. Raises InputError if there are none."""
    is_snr = column_for(kind) == SNR
    units = ("", "db") if is_snr else ("", "dbm") if kind == "rssi_dbm" else ("",)

    def take(sample: Sample) -> float | str:
        if sample.unit.lower() not in units:
            return _WRONG_UNIT
        level = sample.value
        if is_snr and not sample.unit and _states(samples, *_LINEAR):
            level = 10 * math.log10(level) if level > 0 else -math.inf
        return _IMPOSSIBLE if sample_efficiency(kind, level, noise_dbm) is None else level

    with _reading(path), Path(path).open("rb") as file:
        samples = Samples(Lines(file), value, time, user, small=True)
        users = _collect(samples, take)
        doubts = []
        if tally := samples.skipped.get(_IMPOSSIBLE):
            doubts.append(f"values cannot be {_possible(kind, noise_dbm)} ({tally})")
        if not users:
            raise LogError("; ".join([*doubts, str(samples.nothing_usable())]))
        if is_snr:
            doubts += _doubts_about_decibels(samples, users)
        return _finish(samples, users, doubts)


def read_rate_log(path: str | os.PathLike[str], value: Column, time: Column, user: Column) -> Log:
    """Rates in bit/s, from the unit in the cell, or else that in the header."""
    with _reading(path), Path(path).open("rb") as file:
        lines = Lines(file)
        if is_iperf3(lines.start):
            found = read_iperf3(lines)
            users = {SOLE_USER: (np.array(found.time_s), np.array(found.rate_bps))}
            return Log(users, "Bitrate", "Interval", None, {}, 0, list(found.warnings))
        return _read_rates(Samples(lines, value, time, user, small=False), value)


def _read_rates(samples: Samples, value: Column) -> Log:
    has_unit = False

    def take(sample: Sample) -> float | str:
        nonlocal has_unit
        units = [sample.unit] if sample.unit else samples.value_units
        scale = next(filter(None, map(_bits_per_second, units)), None)
        if sample.unit and scale is None:
            return _WRONG_UNIT
        has_unit |= scale is not None
        rate_bps = sample.value * (scale or 1)
        return rate_bps if 0 <= rate_bps <= MAX_AMOUNT else _IMPOSSIBLE

    if not (users := _collect(samples, take)):
        raise samples.nothing_usable()
    peak = max(rates.max() for _, rates in users.values())
    if not has_unit and 0 < peak < _SUSPECT_PEAK_BPS:
        raise LogError(
            f"column {quoted(samples.value_name)} states no unit, and its highest value, "
            f'{peak:g}, is too low for bit/s; give one, as in {value.unit_option} "Mbit/s"'
        )
    return _finish(samples, users, [])


@contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    except LogError as error:
        raise InputError(f"{path}: {error}") from None


def _collect(
    samples: Samples, take: Callable[[Sample], float | str]
) -> dict[str, tuple[Floats, Floats]]:
    """`take` gives a sample's value, or the reason to skip it."""
    pairs: dict[str, array[float]] = defaultdict(lambda: array("d"))
    for sample in samples:
        value = take(sample)
        if isinstance(value, str):
            samples.skip(value, sample.line, f"{sample.value:g} {sample.unit}".strip())
        else:
            kept = pairs[sample.user]
            kept.extend((len(kept) / 2 if sample.time_s is None else sample.time_s, value))
    start_s = min((np.frombuffer(kept)[::2].min() for kept in pairs.values()), default=0.0)
    users = {}
    for user in list(pairs):
        rows = np.frombuffer(pairs.pop(user))
        # To the microsecond, which is all that a float keeps of a time since 1970.
        time_s, values = (rows[::2] - start_s).round(6), rows[1::2]
        order = np.lexsort((values, time_s))
        users[user] = time_s[order], values[order]
    return users


def _finish(samples: Samples, users: dict[str, tuple[Floats, Floats]], doubts: list[str]) -> Log:
    warnings = samples.warnings + doubts
    if samples.time_name is None:
        warnings.append("found no time column, so took each user's rows as one second apart")
    if len(users) > 9 and all(len(values) == 1 for _, values in users.values()):
        warnings.append(
            f"each row has its own user; {quoted(samples.user_name or '')} may number rows"
        )
    gap_s = max(np.diff(time_s).max(initial=0) for time_s, _ in users.values())
    if gap_s > _SUSPECT_GAP_S:
        warnings.append(
            f"the times jump by {gap_s / 86400:,.0f} days; a clock or date may be wrong"
        )
    names = samples.value_name, samples.time_name, samples.user_name
    return Log(users, *names, samples.skipped, samples.ignored_lines, warnings)


def _states(samples: Samples, *units: str) -> bool:
    return any(unit.lower() in units for unit in samples.value_units)


def _possible(kind: str, noise_dbm: float) -> str:
    low, high = SNR_RANGE_DB
    if kind == "rssi_dbm":
        return (
            f"an RSSI in dBm, which is below 0 and {low:g} to {high:g} dB above {noise_dbm:g} dBm"
        )
    if column_for(kind) == CQI:
        return "a CQI, which lies between 0 and 15"
    return f"an SNR in dB, which lies between {low:g} and {high:g}"


def _doubts_about_decibels(samples: Samples, users: dict[str, tuple[Floats, Floats]]) -> list[str]:
    name = quoted(samples.value_name)
    if _states(samples, *_LINEAR):
        return [f"took {name} as a linear ratio, as its name says, and not as dB"]
    if _states(samples, "dbm", "%", "percent", "pct", "mw"):
        return [f"the unit of {name} is not dB, but its values were taken as an SNR in dB"]
    median = float(np.median(np.concatenate([values for _, values in users.values()])))
    if abs(median) > _SUSPECT_MEDIAN_DB:
        return [
            f"the median of {name} is {median:g}, which is unlikely for an SNR in dB; it may be "
            "a linear ratio, a percentage, tenths of a dB or a power in dBm"
        ]
    return []


@lru_cache(maxsize=64)
def _bits_per_second(unit: str) -> float | None:
    # A name is often all in one case, which says nothing of bits or bytes: "bps" means bits.
    if unit.lower().endswith("bps") and (unit.isupper() or (unit.istitle() and len(unit) > 3)):
        unit = unit.lower()
    if unit.lower().endswith("bit"):  # as tc writes rates
        unit += "/s"
    if unit[:1].isalpha():
        with suppress(InputError):
            return parse_quantity(f"1 {unit}", "bit/s")
    return None
