"""A site's folder, which holds one folder to copy to each machine.

    site.toml           the addresses, so that more can be added later
    centre/             centre.toml, ground.toml, logins/, and each hub's public keys
    hub/, hubs/NAME/    the first hub, and any others
    sensors/ID/         sensor.toml, a token, and a QR code for a phone
    stations/NAME/      for a person who uses `eih ctl` on another machine

All that is new is drafted in a hidden folder, and moved into place only if it replaces nothing.
"""

import io
import ipaddress
import json
import os
import re
import secrets
import shutil
from dataclasses import dataclass, replace
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from string import Template
from typing import Annotated

from eih_agent.errors import InputError, Refusal
from eih_agent.settings.centre import NAME
from eih_agent.settings.fields import Integer, Kind, Place, Tables, build
from eih_agent.settings.first_guess import FIRST_GUESSES
from eih_agent.settings.load import load_scenario, read_document
from eih_agent.settings.quantities import shown
from eih_agent.settings.write import to_toml
from firmware_bridge.keys import create_keys
from firmware_bridge.protocol.requests import new_token, token_hash
from firmware_bridge.relay.centre.inbox import user_name
from firmware_bridge.transport import is_local

VERSION = 1
FIRST_HUB = "hub"
FIRST_OPERATOR = "operator"
MAX_HUBS = 200

# Offsets from the site's port. A hub takes two ports: `eih send`'s, and the next for HTTP.
_GATEWAY, _COLLECTOR, _CONSOLE, _FIRST_HUB_PORT = range(4)
_OWN_NAMES = ("centre", "console", "viewer")
_PASSWORD_LETTERS = "abcdefghjkmnpqrstuvwxyz23456789"  # none that is read as another
_PHOTO_SETTING = 'processor = "photo"                 # previews first; needs the `photos` extra'


class _Host(Kind):
    def read(self, value: object, place: Place) -> str:
        host = value.strip("[]") if isinstance(value, str) else ""
        try:
            if not ipaddress.ip_address(host).is_unspecified and "%" not in host:
                return host
        except ValueError:
            if re.fullmatch(r"(?![\d.]+\Z)[A-Za-z0-9][\w.-]{0,252}", host, re.ASCII):
                return host
        raise InputError(
            f"must be the name or address that others call, with no port, not {shown(value)}"
        )


HOST, PORT = _Host(), Integer(1, 2**16 - 10)


@dataclass(frozen=True)
class HubAddress:
    name: Annotated[str, NAME]
    host: Annotated[str, HOST]
    port: Annotated[int, Integer(1, 2**16 - 2)]

    @property
    def upload_url(self) -> str:
        return f"http://{_address(self.host, self.port + 1)}/"


@dataclass(frozen=True)
class Site:
    version: Annotated[int, Integer(VERSION, VERSION)]
    centre: Annotated[str, HOST]
    port: Annotated[int, PORT]
    hubs: Annotated[tuple[HubAddress, ...], Tables(HubAddress, "hub", MAX_HUBS)] = ()

    @property
    def console_url(self) -> str:
        return f"http://127.0.0.1:{self.port + _CONSOLE}/"

    def hub_folder(self, name: str) -> Path:
        return Path("hub") if not self.hubs or self.hubs[0].name == name else Path("hubs", name)

    def ground_file(self, hub: str) -> str:
        return "ground.toml" if self.hubs[0].name == hub else f"ground-{hub}.toml"


def load_site(folder: Path) -> Site | None:
    path = folder / "site.toml"
    return build(Site, read_document(path), Place(str(path))) if path.exists() else None


def sensor_folder(sensor: str) -> Path:
    return Path("sensors", user_name(sensor))


class Draft:
    """Additions to the site in `folder`, kept in `scratch` until `commit`."""

    def __init__(self, folder: Path, scratch: Path, site: Site) -> None:
        self.site = site
        self._folder = folder
        self._scratch = scratch
        self._endings: dict[Path, str] = {}  # for files that exist

    def has(self, path: str | Path) -> bool:
        return os.path.lexists(self._folder / path) or (self._scratch / path).exists()

    def serves(self, hub: HubAddress, sensor: str) -> bool:
        return self.has(self.site.hub_folder(hub.name) / f"keys/sensors/{user_name(sensor)}.key")

    def add_centre(self) -> None:
        """With the first operator, and a login that can only look."""
        site = self.site
        head = f"version = {VERSION}\ncentre = {_quoted(site.centre)}\nport = {site.port}\n"
        self._write("site.toml", f"# What `eih setup` needs to add to this site.\n{head}")
        self._fill(
            "centre/centre.toml",
            gateway=_listener(site.centre, site.port + _GATEWAY),
            collector=_listener(site.centre, site.port + _COLLECTOR),
            listen=_quoted(f"127.0.0.1:{site.port + _CONSOLE}"),
        )
        keys = self._scratch / "centre/keys"
        create_keys(keys, "centre")
        for name, role in ("console", "viewers"), (FIRST_OPERATOR, "operators"):
            create_keys(keys, name)
            (keys / role).mkdir()
            (keys / f"{name}.key").rename(keys / role / f"{name}.key")
        self._add_login(FIRST_OPERATOR, operates=True)
        self._add_login("viewer", operates=False)
        (self._scratch / "centre/received").mkdir()

    def add_hub(self, name: str, host: str, port: int | None) -> HubAddress:
        site = self.site
        if len(site.hubs) >= MAX_HUBS:
            raise Refusal(f"a site has at most {MAX_HUBS} hubs")
        neighbours = [hub.port + 2 for hub in site.hubs if hub.host == host]
        hub = HubAddress(name, host, port or max(neighbours, default=site.port + _FIRST_HUB_PORT))
        self.site = site = replace(site, hubs=(*site.hubs, hub))
        self._append("site.toml", "\n" + to_toml({"hub": [vars(hub)]}))
        home = site.hub_folder(name)
        everywhere = "[::]" if ":" in host else "0.0.0.0"
        http = (
            _address(host, hub.port + 1) if _is_loopback(host) else f"{everywhere}:{hub.port + 1}"
        )
        self._fill(
            home / "hub.toml",
            # Not in the folder, which is to be copied to some other place.
            units_endpoint=_quoted(f"ipc:///tmp/eih-{secrets.token_hex(6)}/units.sock"),
            gateway=_endpoint(site.centre, site.port + _GATEWAY),
            collector=_endpoint(site.centre, site.port + _COLLECTOR),
            listen=_listener(host, hub.port),
            http_listen=_quoted(http),
            processor=f"{'' if find_spec('PIL') else '# '}{_PHOTO_SETTING}",
        )
        for key in "hub", "relay":
            create_keys(self._scratch / home / "keys", key)
            self._copy(home / f"keys/{key}.key", f"centre/hubs/{name}/{key}.key")
        self._copy("centre/keys/centre.key", home / "keys/centre.key")
        for role in "operators", "viewers":
            for key in self._names(f"centre/keys/{role}"):
                self._copy(f"centre/keys/{role}/{key}", home / "keys" / role / key)
        for folder in "keys/sensors", "keys/tokens", "sources":
            (self._scratch / home / folder).mkdir()
        self._add_ground_file(Path("centre"), FIRST_OPERATOR, name)
        for person in self._names("stations"):
            self._copy(home / "keys/hub.key", f"stations/{person}/hubs/{name}/hub.key")
            self._add_ground_file(Path("stations", person), person, name)
        return hub

    def add_sensor(self, sensor: str, hub: HubAddress) -> None:
        import segno

        home, hub_home = sensor_folder(sensor), self.site.hub_folder(hub.name)
        create_keys(self._scratch / home, "sensor")
        self._copy(home / "sensor.key", hub_home / f"keys/sensors/{home.name}.key")
        self._copy(hub_home / "keys/relay.key", home / "relay.key")
        self._fill(home / "sensor.toml", id=_quoted(sensor), hub=_endpoint(hub.host, hub.port))
        token, picture = new_token(), io.BytesIO()
        self._write(home / "token.txt", f"{token}\n", secret=True)
        self._write(hub_home / f"keys/tokens/{home.name}.token", f"{token_hash(token)}\n")
        segno.make_qr(f"{hub.upload_url}#{token}").save(picture, kind="png", scale=8)
        self._write(home / "phone.png", picture.getvalue(), secret=True)
        scenario = load_scenario(self._find(hub_home / "hub.toml"))
        if all(user.id != sensor for user in scenario.users):
            guess = FIRST_GUESSES["mixed"]
            self._append(hub_home / "hub.toml", _filled("user.toml", id=_quoted(sensor), **guess))

    def add_person(self, name: str, operates: bool) -> None:
        if name.lower() in _OWN_NAMES:
            raise InputError(f"the centre uses the name {name!r} itself; choose another")
        home, role = Path("stations", name), "operators" if operates else "viewers"
        create_keys(self._scratch / home / "keys", name)
        self._copy("centre/keys/centre.key", home / "keys/centre.key")
        for machine in Path("centre"), *(self.site.hub_folder(hub.name) for hub in self.site.hubs):
            self._copy(home / f"keys/{name}.key", machine / f"keys/{role}/{name}.key")
        for hub in self.site.hubs:
            self._copy(f"centre/hubs/{hub.name}/hub.key", home / f"hubs/{hub.name}/hub.key")
            self._add_ground_file(home, name, hub.name)
        if operates:  # the console signs this person's changes with it
            self._copy(home / f"keys/{name}.key_secret", f"centre/keys/{name}.key_secret")
        self._add_login(name, operates)

    def commit(self) -> list[Path]:
        """Returns the files that were written or added to."""
        drafted = sorted(path.relative_to(self._scratch) for path in self._scratch.rglob("*"))
        written = [path for path in drafted if (self._scratch / path).is_file()]
        for path in drafted:
            target = self._folder / path
            if os.path.lexists(target) and (path in written or not target.is_dir()):
                raise Refusal(f"{target} exists, and setup never overwrites; nothing was written")
        for path in drafted:
            if path in written:
                (self._scratch / path).rename(self._folder / path)
            else:
                (self._folder / path).mkdir(exist_ok=True)
        for path, ending in self._endings.items():
            _append_text(self._folder / path, ending)
        return [self._folder / path for path in (*written, *self._endings)]

    def _add_login(self, name: str, operates: bool) -> None:
        groups = ("".join(secrets.choice(_PASSWORD_LETTERS) for _ in range(4)) for _ in range(4))
        key = f'secret_key = "../keys/{name}.key_secret"\n' if operates else ""
        self._write(f"centre/logins/{name}.toml", f'password = "{"-".join(groups)}"\n{key}', True)

    def _add_ground_file(self, home: Path, name: str, hub: str) -> None:
        site = self.site
        # A router may not let the centre call its own public address.
        host = (
            "127.0.0.1" if home == Path("centre") and not _is_loopback(site.centre) else site.centre
        )
        gateway = _endpoint(host, site.port + _GATEWAY)
        text = _filled("ground.toml", hub=hub, name=name, gateway=gateway)
        self._write(home / site.ground_file(hub), text)

    def _fill(self, path: str | Path, **values: object) -> None:
        self._write(path, _filled(Path(path).name, **values))

    def _write(self, path: str | Path, content: str | bytes, secret: bool = False) -> None:
        target = self._scratch / path
        target.parent.mkdir(parents=True, exist_ok=True)
        target.touch(0o600 if secret else 0o644, exist_ok=False)
        target.write_bytes(content.encode() if isinstance(content, str) else content)

    def _append(self, path: str | Path, text: str) -> None:
        if (self._scratch / path).exists():
            _append_text(self._scratch / path, text)
        else:
            self._endings[Path(path)] = self._endings.get(Path(path), "") + text

    def _copy(self, source: str | Path, target: str | Path) -> None:
        (self._scratch / target).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(self._find(source), self._scratch / target)

    def _find(self, path: str | Path) -> Path:
        for root in self._scratch, self._folder:
            if (root / path).exists():
                return root / path
        raise InputError(f"{self._folder / path} is missing; copy it back from its machine")

    def _names(self, folder: str) -> list[str]:
        roots = self._scratch, self._folder
        return sorted({path.name for root in roots for path in (root / folder).glob("[!.]*")})


def _filled(template: str, /, **values: object) -> str:
    text = files("eih_agent.centre").joinpath("templates", template).read_text(encoding="utf-8")
    return Template(text).substitute(values)


def _append_text(path: Path, text: str) -> None:
    """In the encoding that the file was last saved in."""
    with path.open("r+b") as file:
        mark = file.read(2)
        encoding = {b"\xff\xfe": "utf-16-le", b"\xfe\xff": "utf-16-be"}.get(mark, "ascii")
        file.seek(0, os.SEEK_END)
        # TOML's escapes keep an id whole whether the rest is UTF-8 or Windows-1252.
        file.write(re.sub(r"[^\0-\x7f]", lambda c: f"\\U{ord(c[0]):08X}", text).encode(encoding))


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _is_loopback(host: str) -> bool:
    return is_local(f"tcp://{_address(host, 1)}")


def _endpoint(host: str, port: int) -> str:
    return _quoted(f"tcp://{_address(host, port)}")


def _listener(host: str, port: int) -> str:
    """Any address will do: the one that callers use may be a router's, or not be up yet."""
    return _endpoint(host if _is_loopback(host) else "*", port)
