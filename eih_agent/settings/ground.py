"""The two ends of the ground link: [ground] on the hub, and [station] on the ground."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from eih_agent.errors import InputError
from eih_agent.settings.fields import ENDPOINT, FilePath, Kind, Place, Quantity

# All that the ground may read or change. The other tables name paths, programs or sockets.
GROUND_TABLES = ("hub", "user", "radio", "control")

WAIT = Quantity("s", least=0.01, most=86400)


class _Paths(Kind):
    """One path or a list of them."""

    def read(self, value: object, place: Place) -> tuple[Path, ...]:
        paths = value if isinstance(value, list | tuple) else [value]
        return tuple(FilePath().read(path, place) for path in paths)

    def write(self, value: tuple[Path, ...]) -> list[str]:
        return [str(path) for path in value]


@dataclass(frozen=True)
class Ground:
    """`operators` and `viewers` list .key files, or folders of them."""

    endpoint: Annotated[str, ENDPOINT]
    secret_key: Annotated[Path, FilePath()]
    operators: Annotated[tuple[Path, ...], _Paths()] = ()
    viewers: Annotated[tuple[Path, ...], _Paths()] = ()


@dataclass(frozen=True)
class Station:
    endpoint: Annotated[str, ENDPOINT]
    hub_key: Annotated[Path, FilePath()]
    secret_key: Annotated[Path, FilePath()]
    timeout_s: Annotated[float, WAIT] = 20.0

    def __post_init__(self) -> None:
        if self.endpoint.startswith("tcp://") and "*" in self.endpoint:
            raise InputError(f"endpoint must name the hub's address and port, not {self.endpoint}")


@dataclass(frozen=True)
class StationFile:
    station: Station
