"""The tables of `eih unit`: [tc], [wifi], [cgroup] and [serial]."""

import ipaddress
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from eih_agent.errors import InputError
from eih_agent.settings.fields import FilePath, Flag, Integer, Kind, Place, Quantity, Tables, Text
from eih_agent.settings.quantities import shown
from firmware_bridge.drivers.htb import MAX_MATCHES, mac_address
from firmware_bridge.protocol.limits import MAX_USERS, valid_id

MAX_CONTROL_PORTS = 64


def _is_network(text: str) -> bool:
    try:
        ipaddress.ip_network(text)
    except ValueError:
        return False
    return "%" not in text


def _is_cgroup_path(text: str) -> bool:
    return all(re.fullmatch(r"\w[\w.@:-]{0,99}", part, re.ASCII) for part in text.split("/"))


_ID = Text("the id of a user", valid_id)
_PORT = Integer(1, 65535)
_QUEUE = Quantity("bits", least=24_000, most=8e9)
_HEADER = Quantity("bits", most=8000)
_INTERFACE = Text(
    'the name of a network interface, such as "eth0"',
    re.compile(r"\w[\w.-]{0,14}", re.ASCII).fullmatch,
)
_NETWORK = Text('an address such as "10.0.0.7", or a network such as "10.0.1.0/24"', _is_network)
_MAC = Text('a MAC address such as "dc:a6:32:01:02:03"', lambda text: bool(mac_address(text)))
_HOST = Text(
    'a host\'s name or address, such as "centre.example.org"',
    re.compile(r"[\w:][\w.:-]{0,252}", re.ASCII).fullmatch,
)
_CGROUP = Text('a path from the top of the cgroup tree, such as "eih"', _is_cgroup_path)


class _Ports(Kind):
    def read(self, value: object, place: Place) -> tuple[int, ...]:
        if not isinstance(value, list | tuple) or len(value) > MAX_CONTROL_PORTS:
            raise InputError(
                f"must be a list of up to {MAX_CONTROL_PORTS} ports, such as [22], "
                f"not {shown(value)}"
            )
        return tuple(_PORT.read(port, place) for port in value)

    def write(self, value: tuple[int, ...]) -> list[int]:
        return list(value)


def _each_once(what: str, values: Iterable[object]) -> None:
    seen = set()
    for value in values:
        if value is not None and value in seen:
            raise InputError(f"the {what} {shown(value)} is given twice")
        seen.add(value)


@dataclass(frozen=True)
class TcUser:
    id: Annotated[str, _ID]
    address: Annotated[str | None, _NETWORK] = None
    port: Annotated[int | None, _PORT] = None

    def __post_init__(self) -> None:
        if self.address is None and self.port is None:
            raise InputError("address or port must be given, to tell this user's packets by")


@dataclass(frozen=True)
class Tc:
    backhaul_interface: Annotated[str | None, _INTERFACE] = None
    access_interface: Annotated[str | None, _INTERFACE] = None
    control_ports: Annotated[tuple[int, ...], _Ports()] = (22,)
    queue_bits: Annotated[float, _QUEUE] = 512_000.0
    header_bits: Annotated[float, _HEADER] = 528.0
    report: Annotated[bool | None, Flag()] = None
    users: Annotated[tuple[TcUser, ...], Tables(TcUser, key="user", most=MAX_MATCHES)] = ()
    ping_host: Annotated[str | None, _HOST] = None

    def __post_init__(self) -> None:
        if not (self.backhaul_interface or self.access_interface):
            raise InputError("backhaul_interface, access_interface or both must be given")
        _each_once("id", (user.id for user in self.users))
        _each_once("port", (*set(self.control_ports), *(user.port for user in self.users)))
        _each_address_once(self.users)


@dataclass(frozen=True)
class WifiUser:
    id: Annotated[str, _ID]
    mac: Annotated[str | None, _MAC] = None
    address: Annotated[str | None, _NETWORK] = None

    def __post_init__(self) -> None:
        if self.mac is None and self.address is None:
            raise InputError("mac or address must be given, to tell this user's station by")


@dataclass(frozen=True)
class Wifi:
    interface: Annotated[str, _INTERFACE]
    control_ports: Annotated[tuple[int, ...], _Ports()] = (22,)
    queue_bits: Annotated[float, _QUEUE] = 512_000.0
    header_bits: Annotated[float, _HEADER] = 528.0
    report: Annotated[bool | None, Flag()] = None
    users: Annotated[tuple[WifiUser, ...], Tables(WifiUser, key="user", most=MAX_MATCHES)] = ()

    def __post_init__(self) -> None:
        _each_once("id", (user.id for user in self.users))
        _each_once("mac", (mac_address(user.mac) for user in self.users if user.mac))
        _each_address_once(self.users)


def _each_address_once(users: Iterable[TcUser | WifiUser]) -> None:
    networks = (ipaddress.ip_network(user.address) for user in users if user.address)
    _each_once("address", map(str, networks))


@dataclass(frozen=True)
class Cgroup:
    core_cps: Annotated[float, Quantity("cycles/s", least=1, most=1e15)]
    path: Annotated[str, _CGROUP] = "eih"
    report: Annotated[bool | None, Flag()] = None


@dataclass(frozen=True)
class SerialUser:
    id: Annotated[str, _ID]
    node: Annotated[int, Integer(0, 2**32 - 1)]


@dataclass(frozen=True)
class Serial:
    device: Annotated[Path, FilePath()]
    baud: Annotated[int, Integer(1200, 12_000_000)] = 115_200
    ack_timeout_s: Annotated[float, Quantity("s", least=0.001, most=1)] = 0.2
    users: Annotated[tuple[SerialUser, ...], Tables(SerialUser, key="user", most=MAX_USERS)] = ()

    def __post_init__(self) -> None:
        _each_once("id", (user.id for user in self.users))
        _each_once("node", (user.node for user in self.users))
