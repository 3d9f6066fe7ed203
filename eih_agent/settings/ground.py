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


KEY_PATHS = _Paths()


@dataclass(frozen=True, kw_only=True)
class Ground:
    """The hub listens on `endpoint`, or calls `centre`, or both.

    `operators` and `viewers` list .key files, or folders of them.
    """

    endpoint: Annotated[str | None, ENDPOINT] = None
    secret_key: Annotated[Path, FilePath()]
    operators: Annotated[tuple[Path, ...], KEY_PATHS] = ()
    viewers: Annotated[tuple[Path, ...], KEY_PATHS] = ()
    centre: Annotated[str | None, ENDPOINT] = None
    centre_key: Annotated[Path | None, FilePath()] = None

    def __post_init__(self) -> None:
        if not (self.endpoint or self.centre):
            raise InputError("endpoint must be given to listen, or centre to call out")
        if bool(self.centre) != bool(self.centre_key):
            raise InputError("centre and centre_key must be given together")
        if self.centre and _is_wildcard(self.centre):
            raise InputError(f"centre must name the centre's address and port, not {self.centre}")

    @property
    def fixed_at_start(self) -> object:
        return self.endpoint, self.secret_key, self.centre, self.centre_key


@dataclass(frozen=True)
class Station:
    """With `centre_key`, `endpoint` is the centre's, which the hub calls."""

    endpoint: Annotated[str, ENDPOINT]
    hub_key: Annotated[Path, FilePath()]
    secret_key: Annotated[Path, FilePath()]
    timeout_s: Annotated[float, WAIT] = 20.0
    centre_key: Annotated[Path | None, FilePath()] = None

    def __post_init__(self) -> None:
        if _is_wildcard(self.endpoint):
            raise InputError(f"endpoint must name the hub's address and port, not {self.endpoint}")


@dataclass(frozen=True)
class StationFile:
    station: Station


def _is_wildcard(endpoint: str) -> bool:
    return endpoint.startswith("tcp://") and "*" in endpoint
