"""The drone's position and battery, from what its autopilot says in MAVLink."""

import io
import math
import time
from collections.abc import Iterator
from typing import Any

from pymavlink.dialects.v20 import common

from firmware_bridge.protocol import Platform
from firmware_bridge.sources.battery import Trend
from firmware_bridge.sources.mavlink_frames import frames
from firmware_bridge.sources.reading import Account, Reading

_WANTED = {
    common.MAVLINK_MSG_ID_HEARTBEAT,
    common.MAVLINK_MSG_ID_SYS_STATUS,
    common.MAVLINK_MSG_ID_GPS_RAW_INT,
    common.MAVLINK_MSG_ID_GLOBAL_POSITION_INT,
    common.MAVLINK_MSG_ID_BATTERY_STATUS,
}
_NOT_FOR_FLYING = (common.MAV_BATTERY_FUNCTION_AVIONICS, common.MAV_BATTERY_FUNCTION_PAYLOAD)
_SUMMARY_RANK = 256  # SYS_STATUS ranks below every battery that has an id
_BATTERY_SILENCE_S = 10.0
_LONGEST_ENDURANCE_S = 7 * 86400
_LONGEST_STEP_S = 3600.0


def read_mavlink(
    file: io.BufferedReader, account: Account, live: bool = False, system: int | None = None
) -> Iterator[Reading]:
    """Follows `system`, or else the first whose heartbeat says that it is an autopilot."""
    decode = common.MAVLink(None).decode  # It is given nothing that it could write to.
    autopilot = _Autopilot(account, system)
    clock = _SteadyClock()
    for frame in frames(file, account):
        account.recognised = True
        if frame.message_id not in _WANTED:
            continue
        message = decode(bytearray(frame.data))
        if not autopilot.sent(message):
            continue
        if frame.stamp_s is not None:
            clock.follow(frame.stamp_s)
        elif live:
            clock.follow(time.monotonic())
        elif frame.message_id == common.MAVLINK_MSG_ID_GLOBAL_POSITION_INT:
            clock.follow(message.time_boot_ms / 1000)
        if report := autopilot.take(message, clock.now_s):
            yield Reading(clock.now_s, report)


class _SteadyClock:
    """Follows a clock, but not its leaps: autopilots restart, and recorders' clocks get set."""

    def __init__(self) -> None:
        self.now_s = 0.0
        self._last_s = math.inf

    def follow(self, time_s: float) -> None:
        if 0 < (step_s := time_s - self._last_s) < _LONGEST_STEP_S:
            self.now_s += step_s
        self._last_s = time_s


class _Autopilot:
    def __init__(self, account: Account, system: int | None) -> None:
        self._account = account
        self._system = system
        self._component: int | None = None  # known from its heartbeat
        self._armed = False
        self._had_fix: bool | None = None  # None until a receiver has spoken
        self._battery_rank = _SUMMARY_RANK
        self._battery_heard_s = self._told_s = -math.inf
        self._trend = Trend()

    def sent(self, message: Any) -> bool:
        """Whether this is the autopilot's. Radios, cameras and ground stations share the line."""
        system, component = message.get_srcSystem(), message.get_srcComponent()
        is_heartbeat = message.get_type() == "HEARTBEAT"
        if (
            self._component is None
            and self._system in (None, system)
            and is_heartbeat
            and message.autopilot != common.MAV_AUTOPILOT_INVALID
            and message.type != common.MAV_TYPE_GCS
        ):
            self._system, self._component = system, component
        expected = common.MAV_COMP_ID_AUTOPILOT1 if self._component is None else self._component
        if (system, component) == (self._system, expected):
            return True
        if not is_heartbeat:
            early = self._system is None
            self._account.skip(
                "before an autopilot's heartbeat" if early else "not the autopilot's"
            )
        return False

    def take(self, message: Any, now_s: float) -> Platform | None:
        match message.get_type():
            case "HEARTBEAT":
                armed = bool(message.base_mode & common.MAV_MODE_FLAG_SAFETY_ARMED)
                if armed != self._armed:  # The drain on the ground says nothing of that in flight.
                    self._armed, self._trend = armed, Trend()
            case "GPS_RAW_INT":
                self._had_fix = self._had_fix or message.fix_type >= common.GPS_FIX_TYPE_2D_FIX
            case "GLOBAL_POSITION_INT":
                return self._position(message)
            case "SYS_STATUS":
                return self._battery(_SUMMARY_RANK, message.battery_remaining, 0, now_s)
            case "BATTERY_STATUS" if message.battery_function not in _NOT_FOR_FLYING:
                percent, left_s = message.battery_remaining, message.time_remaining
                return self._battery(message.id, percent, left_s, now_s)
        return None

    def _position(self, message: Any) -> Platform | None:
        latitude_deg, longitude_deg = message.lat / 1e7, message.lon / 1e7
        height_m = message.relative_alt / 1000
        if self._had_fix is False or message.lat == message.lon == 0:
            self._account.skip("position before a fix")
        elif abs(latitude_deg) > 90 or abs(longitude_deg) > 180 or not -1e4 <= height_m <= 1e5:
            self._account.skip("impossible position")
        else:
            return Platform(None, latitude_deg, longitude_deg, height_m)
        return None

    def _battery(self, rank: int, percent: int, left_s: int, now_s: float) -> Platform | None:
        """Follows one battery, that with the lowest id, for as long as it is heard."""
        has_charge, has_time = 0 <= percent <= 100, 0 < left_s <= _LONGEST_ENDURANCE_S
        if not (has_charge or has_time):
            self._account.skip("unknown battery charge")
            return None
        if rank > self._battery_rank and now_s < self._battery_heard_s + _BATTERY_SILENCE_S:
            return None
        if has_time:
            self._told_s = now_s
        if not has_charge:  # The charge may still come from SYS_STATUS.
            return Platform(endurance_s=float(left_s))
        if rank != self._battery_rank:
            self._trend = Trend()
        self._battery_rank, self._battery_heard_s = rank, now_s
        trend_s = self._trend.add(now_s, percent)
        if now_s < self._told_s + _BATTERY_SILENCE_S:  # The autopilot's own figure stands.
            trend_s = None
        endurance_s = float(left_s) if has_time else trend_s
        return Platform(battery_fraction=percent / 100, endurance_s=endurance_s)
