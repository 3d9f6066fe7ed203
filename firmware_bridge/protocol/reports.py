"""What units tell the agent. Per-user values are columns, in the order of `users`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from firmware_bridge.protocol.requests import Answer

ROLES = ("radio", "compute", "backhaul")
CHANNEL_KINDS = ("snr_db", "mean_snr_db", "log_mean_snr_db", "rssi_dbm", "cqi", "cqi_256qam")
SHARINGS = ("floors", "weights", "free")
TOTALS = (
    "received_bits",
    "airtime_hz_s",
    "computed_bits",
    "cycles",
    "output_bits",
    "sent_bits",
    "sent_raw_bits",
)
LEVELS = ("waiting_bits", "stored_raw_bits", "stored_output_bits")


@dataclass(frozen=True, slots=True)
class Hello:
    """Joins, and repeats as a heartbeat. With no roles the sender only reports."""

    roles: Sequence[str] = ()
    epoch: int = 0  # of the schedule last applied
    sequence: int = 0
    fallback: bool | None = None  # true while that schedule's fallback is in force
    leaving: bool | None = None  # true in the last message of a source that is done
    alerts: Mapping[str, str] | None = None  # what the operator should know now, as text by kind
    serves: Sequence[str] | None = None  # the actions that it takes requests for


@dataclass(frozen=True, slots=True)
class Ack:
    """Answers a schedule: it was applied, unless there is an error."""

    epoch: int
    sequence: int
    error: str | None = None


@dataclass(frozen=True, slots=True)
class Channel:
    """Channel samples of one kind. A user may appear more than once."""

    users: Sequence[str]
    values: Sequence[float]
    kind: str = "snr_db"
    ages_s: Sequence[float] | None = None  # how long before the message each was taken
    noise_dbm: float | None = None
    rates_bps: Sequence[float] | None = None  # the radio's own rate for each sample; 0 if unknown


@dataclass(frozen=True, slots=True)
class Progress:
    """Running totals since the unit's boot, and levels as they stand. Each column is optional."""

    users: Sequence[str]
    received_bits: Sequence[float] | None = None
    airtime_hz_s: Sequence[float] | None = None  # bandwidth × time spent on the user's data
    computed_bits: Sequence[float] | None = None  # raw bits that went into computing
    cycles: Sequence[float] | None = None
    output_bits: Sequence[float] | None = None
    sent_bits: Sequence[float] | None = None  # over the satellite, raw and output together
    sent_raw_bits: Sequence[float] | None = None
    waiting_bits: Sequence[float] | None = None  # level: still on the sensor
    stored_raw_bits: Sequence[float] | None = None  # level
    stored_output_bits: Sequence[float] | None = None  # level
    sharing: str | None = None  # how the radio shares the air now: one of SHARINGS


@dataclass(frozen=True, slots=True)
class Backhaul:
    """Recent satellite throughput: the capacity if the link was saturated, else a lower bound."""

    rate_bps: float
    saturated: bool
    blocked: bool | None = None  # true if the link works, but its far end takes nothing


@dataclass(frozen=True, slots=True)
class Platform:
    """The drone's position and battery. What is not known is left out."""

    position_m: Sequence[float] | None = None  # east, north and up in the site's frame
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    height_m: float | None = None  # above the ground where the users are
    battery_fraction: float | None = None
    endurance_s: float | None = None


Report = Channel | Progress | Backhaul | Platform


@dataclass(frozen=True, slots=True)
class UnitMessage:
    """A body, and who sent it when. On the wire all fields share one map."""

    unit: str
    boot: int  # changes whenever the unit's totals or clock start again
    time_s: float  # on the unit's own monotonic clock
    body: Hello | Ack | Answer | Report
