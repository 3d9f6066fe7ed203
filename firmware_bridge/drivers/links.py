"""Taking a network interface over with `tc` and `ip`, and giving it back as it was.

Our root qdisc is known by its handle, and our ingress qdisc by the ifb device made before it.
"""

import json
import os
import shutil
import socket
import subprocess
import zlib
from collections.abc import Sequence
from typing import Any

from firmware_bridge.drivers.driver import DriverError, Show
from firmware_bridge.drivers.htb import HANDLE, Tree

_TIMEOUT_S = 10
_REDIRECT_PRIORITY = 0xE14


class Tools:
    """Runs iproute2, or shows what it would run."""

    def __init__(self, show: Show | None) -> None:
        self.show = show

    def change(self, tool: str, commands: Sequence[str]) -> None:
        if self.show:
            for command in commands:
                self.show(f"{tool} {command}")
        elif commands:
            run_tool(tool, ["-batch", "-"], "\n".join(commands) + "\n")

    def ask(self, tool: str, question: str) -> list[dict[str, Any]]:
        if self.show:
            return []
        try:
            return list(json.loads(run_tool(tool, ["-json", *question.split()]) or "[]"))
        except ValueError:
            raise DriverError(
                f"{tool} {question}: the answer is not JSON; update iproute2"
            ) from None


def run_tool(tool: str, arguments: list[str], batch: str = "") -> str:
    program = shutil.which(tool, path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin")
    if not program:
        raise DriverError(f"cannot find {tool}; install {'iw' if tool == 'iw' else 'iproute2'}")
    try:
        done = subprocess.run(
            [program, *arguments],
            input=batch,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_S,
            start_new_session=True,  # Ctrl-C must not cut a batch in half
        )
    except subprocess.TimeoutExpired:
        raise DriverError(f"{tool} did not finish in {_TIMEOUT_S} s") from None
    if done.returncode:
        reason, _, line = " ".join(done.stderr.split()).partition(" Command failed -:")
        if "not permitted" in reason:
            reason += "; run as root or with CAP_NET_ADMIN"
        elif line.isdigit():
            reason += f" (in: {batch.splitlines()[int(line) - 1]})"
        raise DriverError(f"{tool}: {reason}")
    return done.stdout


def ifb_name(interface: str) -> str:
    return f"eih{zlib.crc32(interface.encode()):08x}"


class Link:
    """What leaves by `interface`; or, if the tree is on another device, what comes in by it."""

    def __init__(self, interface: str, tree: Tree, tools: Tools) -> None:
        self.tree = tree
        self._interface = interface
        self._tools = tools
        self._incoming = tree.device != interface
        self._lock: socket.socket | None = None

    def lock(self) -> None:
        """An abstract socket's name belongs to the network namespace, and dies with its owner."""
        if self._tools.show:
            return
        lock = socket.socket(socket.AF_UNIX)
        try:
            lock.bind(f"\0eih-tc-{self.tree.device}")
        except OSError:
            lock.close()
            raise DriverError(
                f"another driver is shaping {self._interface}; stop it first"
            ) from None
        self._lock = lock

    def check(self) -> None:
        """Refuse an interface that is missing, or that somebody else is shaping."""
        if self._tools.show:
            return
        devices = self._devices()
        if self._interface not in devices:
            raise DriverError(
                f"there is no interface {self._interface}; this machine has {', '.join(devices)}"
            )
        self.tree.mtu = devices[self._interface]["mtu"]
        if qdisc := self._qdisc():
            if self._incoming:
                free = self.tree.device in devices and self._only_our_filters(qdisc)
            else:
                free = qdisc["handle"] in ("0:", HANDLE)  # 0: is the kernel's default
            if not free:
                place = "ingress" if self._incoming else "root"
                raise DriverError(
                    f"{self._interface} has somebody else's {qdisc['kind']} qdisc; if it can go, "
                    f"run: tc qdisc del dev {self._interface} {place}"
                )

    def set_up(self) -> None:
        self._clear()
        commands = [self.tree.plant()]
        if self._incoming:
            ifb = self.tree.device
            self._tools.change("ip", [f"link add {ifb} mtu {self.tree.mtu} up type ifb"])
            commands += [
                f"qdisc add dev {self._interface} ingress",
                f"filter add {self._redirect()} protocol all u32 match u32 0 0 "
                f"action mirred egress redirect dev {ifb}",
            ]
        self._tools.change("tc", commands)

    def release(self) -> None:
        if self._lock:
            with self._lock:
                self._lock = None
                self._clear()

    def _clear(self) -> None:
        devices = self._devices()
        qdisc = self._qdisc() if self._interface in devices else None
        if not self._incoming:
            if qdisc and qdisc["handle"] == HANDLE:
                self._tools.change("tc", [self.tree.uproot()])
        elif self.tree.device in devices:
            if qdisc and self._only_our_filters(qdisc):
                self._tools.change("tc", [f"qdisc del dev {self._interface} ingress"])
            elif qdisc and _REDIRECT_PRIORITY in self._filter_priorities():
                self._tools.change("tc", [f"filter del {self._redirect()}"])
            self._tools.change("ip", [f"link del {self.tree.device}"])

    def _redirect(self) -> str:
        return f"dev {self._interface} ingress prio {_REDIRECT_PRIORITY}"

    def _devices(self) -> dict[str, dict[str, Any]]:
        return {device["ifname"]: device for device in self._tools.ask("ip", "link show")}

    def _qdisc(self) -> dict[str, Any] | None:
        """The qdisc in the place that ours needs."""
        for qdisc in self._tools.ask("tc", f"qdisc show dev {self._interface}"):
            if qdisc["handle"] == "ffff:" if self._incoming else qdisc.get("root"):
                return qdisc
        return None

    def _only_our_filters(self, qdisc: dict[str, Any]) -> bool:
        return qdisc["kind"] == "ingress" and self._filter_priorities() <= {_REDIRECT_PRIORITY}

    def _filter_priorities(self) -> set[int]:
        filters = self._tools.ask("tc", f"filter show dev {self._interface} ingress")
        return {entry["pref"] for entry in filters}
