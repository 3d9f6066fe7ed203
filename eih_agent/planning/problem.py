"""What the planner is given and what it returns. Arrays hold one value per user."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from eih_agent.errors import InputError

Floats: TypeAlias = NDArray[np.float64]

# Far above anything physical, and low enough that no product in the planner overflows.
LARGEST = 1e60

_REQUIRED = ("data_bits", "spectral_efficiency", "cycles_per_bit", "output_ratio")
_OPTIONAL_RANGES = {
    "stored_raw_bits": (0.0, LARGEST),
    "stored_output_bits": (0.0, LARGEST),
    "priority": (-LARGEST, LARGEST),
    "max_compute_cps": (0.0, math.inf),
    "max_bandwidth_hz": (0.0, math.inf),
    "snr_bandwidth_hz": (0.0, math.inf),
    "pinned_eta": (0.0, 1.0),
}


@dataclass(frozen=True)
class Capacity:
    """What the hub has to share out."""

    bandwidth_hz: float
    backhaul_bps: float
    compute_cps: float
    storage_bits: float = math.inf
    subchannel_hz: float | None = None

    def __post_init__(self) -> None:
        for name in ("bandwidth_hz", "backhaul_bps", "compute_cps", "storage_bits"):
            self._keep_float(name, math.inf if name == "storage_bits" else LARGEST)
        if self.subchannel_hz is not None:
            self._keep_float("subchannel_hz", LARGEST)
            if not self.subchannel_hz:
                raise InputError("subchannel_hz must be above 0, or None for no subchannels")
            # Finer ones would make no difference, and could not be counted.
            object.__setattr__(self, "subchannel_hz", max(self.subchannel_hz, 1 / LARGEST))

    def _keep_float(self, name: str, most: float) -> None:
        value = getattr(self, name)
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not 0 <= number <= most:
            raise InputError(f"{name} must be a number from 0 to {most:g}, not {value!r}")
        object.__setattr__(self, name, number)


@dataclass(frozen=True, eq=False)
class Demand:
    """What the users need. Lists are accepted, and every column is copied.

    An optional column is None when nobody uses it. Within one, inf means no cap (or no SNR
    width) and NaN means that η is not pinned. A higher priority goes first.
    """

    data_bits: Floats
    spectral_efficiency: Floats
    cycles_per_bit: Floats
    output_ratio: Floats
    stored_raw_bits: Floats | None = None
    stored_output_bits: Floats | None = None
    priority: Floats | None = None
    max_compute_cps: Floats | None = None
    max_bandwidth_hz: Floats | None = None
    snr_bandwidth_hz: Floats | None = None
    pinned_eta: Floats | None = None
    ids: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        columns = vars(self)
        columns["ids"] = tuple(self.ids)
        columns["data_bits"] = _column("data_bits", self.data_bits)
        count = len(self.data_bits)
        if self.ids and len(self.ids) != count:
            raise InputError(f"ids has {len(self.ids)} values, but data_bits has {count}")
        for name in _REQUIRED[1:]:
            columns[name] = _column(name, columns[name], count)
        # One pass over all four, since a Demand is built for every plan.
        together = np.concatenate([columns[name] for name in _REQUIRED])
        if not _within(together, 0.0, LARGEST):
            for name in _REQUIRED:
                self._check_range(name, columns[name], 0.0, LARGEST)
        for name, (least, most) in _OPTIONAL_RANGES.items():
            if columns[name] is not None:
                values = columns[name] = _column(name, columns[name], count)
                if name == "pinned_eta":
                    values = np.where(np.isnan(values), 0.0, values)
                self._check_range(name, values, least, most)

    @property
    def is_plain(self) -> bool:
        """Whether the paper's closed form covers these users."""
        return (
            self.priority is None
            and self.max_compute_cps is None
            and self.max_bandwidth_hz is None
            and self.snr_bandwidth_hz is None
        )

    @property
    def held_bits(self) -> Floats:
        """Each user's data that is already in the hub."""
        raw, output = self.stored_raw_bits, self.stored_output_bits
        held = np.zeros(len(self.data_bits)) if raw is None else raw
        return held if output is None else held + output

    def _check_range(self, name: str, values: Floats, least: float, most: float) -> None:
        if not _within(values, least, most):
            index = int(np.argmin((values >= least) & (values <= most)))
            user = repr(self.ids[index]) if self.ids else index
            raise InputError(
                f"{name} of user {user} must be from {least:g} to {most:g}, not {values[index]:g}"
            )


@dataclass(frozen=True, eq=False)
class Plan:
    """Each user's shares, and the time at which the last bit leaves the hub.

    `bottleneck` is "access", "backhaul", "compute", "compute+backhaul", or "none" when there is
    nothing to send. `eta` is the share of a user's raw data, sent or stored, to compute on.
    `finish_s` is when each user's priority tier ends, or None if all users end at `latency_s`.
    With `takes_turns`, users outnumber the subchannels and their bandwidths are means over time.
    """

    latency_s: float
    bottleneck: str
    bandwidth_hz: Floats
    access_bps: Floats
    backhaul_bps: Floats
    compute_cps: Floats
    eta: Floats
    finish_s: Floats | None = None
    takes_turns: bool = False


def _column(name: str, values: object, count: int | None = None) -> Floats:
    try:
        column = np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        column = None
    if column is None or column.ndim != 1:
        raise InputError(f"{name} must be a list of numbers, one for each user")
    if count is not None and len(column) != count:
        raise InputError(f"{name} has {len(column)} values, but data_bits has {count}")
    return column


def _within(values: Floats, least: float, most: float) -> bool:
    """False also if any value is NaN, which argmin picks first."""
    return not len(values) or bool(
        least <= values[values.argmin()] and values[values.argmax()] <= most
    )
