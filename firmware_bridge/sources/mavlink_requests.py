"""All that we ever send to an autopilot: a heartbeat, and requests for what it does not stream."""

import math
import time
from typing import Any

from pymavlink.dialects.v20 import common

_STREAMS = (
    common.MAVLINK_MSG_ID_SYS_STATUS,
    common.MAVLINK_MSG_ID_GPS_RAW_INT,
    common.MAVLINK_MSG_ID_GLOBAL_POSITION_INT,
    common.MAVLINK_MSG_ID_BATTERY_STATUS,
)
_PERIOD_S = 1.0
_MISSED_S = 5.0  # An autopilot that restarts forgets what it was asked.


class Requests:
    """Speaks as an onboard computer, so that it cannot mask the loss of the ground station."""

    def __init__(self) -> None:
        self._link = common.MAVLink(None, 1, common.MAV_COMP_ID_ONBOARD_COMPUTER)
        self._target: tuple[int, int] | None = None
        self._next_s = -math.inf
        self._ask_s = dict.fromkeys(_STREAMS, -math.inf)

    def heard(self, message: Any) -> None:
        """Take a message of the vehicle's. A stream that runs is left at its own rate."""
        self._target = message.get_srcSystem(), message.get_srcComponent()
        self._link.srcSystem = self._target[0]
        if message.get_msgId() in self._ask_s:
            self._ask_s[message.get_msgId()] = time.monotonic() + _MISSED_S

    def due(self) -> bytes:
        now, link = time.monotonic(), self._link
        if now < self._next_s:
            return b""
        self._next_s = now + _PERIOD_S
        kind, state = common.MAV_TYPE_ONBOARD_CONTROLLER, common.MAV_STATE_ACTIVE
        messages = [link.heartbeat_encode(kind, common.MAV_AUTOPILOT_INVALID, 0, 0, state)]
        for stream, ask_s in self._ask_s.items():
            if self._target and now >= ask_s:
                self._ask_s[stream] = now + _MISSED_S
                command = common.MAV_CMD_SET_MESSAGE_INTERVAL, 0, stream, _PERIOD_S * 1e6
                messages.append(link.command_long_encode(*self._target, *command, 0, 0, 0, 0, 0))
        return b"".join(map(self._packed, messages))

    def _packed(self, message: Any) -> bytes:
        self._link.seq = (self._link.seq + 1) % 256
        return bytes(message.pack(self._link))
