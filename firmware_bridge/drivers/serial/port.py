"""A serial device that may be unplugged at any moment."""

import errno
import os
import select
import termios
import time
from contextlib import suppress
from typing import Any

from firmware_bridge.drivers.driver import DriverError


class Unplugged(DriverError):
    """The device is not there, for now."""


class Port:
    def __init__(self, device: str, baud: int) -> None:
        self._device, self._baud = device, baud
        self._line: Any = None
        self._events = select.epoll()  # one descriptor to wait on, whichever the device has

    def fileno(self) -> int:
        return self._events.fileno()

    def open(self) -> None:
        if self._line:
            return
        import serial

        try:
            self._line = serial.Serial(self._device, self._baud, exclusive=True)
        except (OSError, ValueError, termios.error) as error:
            number = getattr(error, "errno", None)
            if number in (errno.ENOENT, errno.ENODEV, errno.ENXIO, errno.EIO):
                raise Unplugged(f"{self._device} is not plugged in") from None
            reason = {
                errno.EAGAIN: "another program holds it",
                errno.EACCES: "permission denied; join the group that owns it, usually dialout",
            }.get(number or 0, f"it is not a serial port that runs at {self._baud} baud")
            raise DriverError(f"cannot open {self._device}: {reason}") from None
        os.set_blocking(self._line.fileno(), False)
        self._events.register(self._line.fileno(), select.EPOLLIN)

    def close(self) -> None:
        if line := self._line:
            self._line = None
            self._events.unregister(line.fileno())
            self._discard_output(line)  # or closing waits for a stuck device to drain
            with suppress(OSError):
                line.close()

    def seconds_for(self, data: bytes) -> float:
        return 10 * len(data) / self._baud

    def read(self, timeout_s: float = 0.0) -> bytes:
        self.open()
        if not self._events.poll(max(0.0, timeout_s)):
            return b""
        try:
            if data := os.read(self._line.fileno(), 4096):
                return data
        except BlockingIOError:
            return b""
        except OSError:
            pass
        raise self._lost()

    def write(self, data: bytes) -> None:
        self.open()
        descriptor = self._line.fileno()
        deadline_s = time.monotonic() + self.seconds_for(data) + 0.2
        while data:
            if not select.select([], [descriptor], [], max(0, deadline_s - time.monotonic()))[1]:
                self._discard_output(self._line)
                raise DriverError(f"{self._device} takes no data")
            try:
                data = data[os.write(descriptor, data) :]
            except OSError as error:
                if error.errno != errno.EAGAIN or time.monotonic() > deadline_s:
                    raise self._lost() from None

    def _lost(self) -> Unplugged:
        self.close()
        return Unplugged(f"{self._device} was unplugged")

    @staticmethod
    def _discard_output(line: Any) -> None:
        with suppress(OSError, termios.error):
            line.reset_output_buffer()
