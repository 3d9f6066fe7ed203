"""`eih init`: settings and keys for a hub and its ground station, working at once on loopback."""

import argparse
import json
import os
import re
import shlex
from importlib.resources import files
from pathlib import Path

from eih_agent.errors import InputError, Refusal
from eih_agent.output import print_json, printable
from firmware_bridge.keys import create_keys

_DEFAULT_PORT = 7450
_SERVICE_ENDPOINT = '"ipc:///run/eih/units.sock"'
_LONGEST_SOCKET_PATH = 100  # sockaddr_un holds 104 to 108 bytes
_STATION = """\
# A ground station's settings, for `eih ctl -c` and `eih watch -c`.
# On another machine it needs this file, the two key files below, and the hub's address.

[station]
endpoint = {endpoint}
hub_key = "keys/hub.key"
secret_key = "keys/{name}.key_secret"
# timeout_s = 20                    # how long to try for an answer
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="made if it is missing")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--port",
        type=int,
        default=_DEFAULT_PORT,
        metavar="N",
        help=f"the ground endpoint's TCP port ({_DEFAULT_PORT})",
    )
    choice.add_argument(
        "--station", metavar="NAME", help="add another ground station, with its own key, to DIR"
    )


def run(args: argparse.Namespace) -> None:
    folder: Path = args.folder
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder")
    if args.station is None:
        written = _write_hub(folder, args.port)
        hub, ground = (shlex.quote(str(folder / name)) for name in ("hub.toml", "ground.toml"))
        advice = [
            f"start the hub:  eih run -c {hub}",
            f"then ask it:    eih ctl -c {ground} status",
        ]
    else:
        written = _write_station(folder, args.station)
        advice = [
            f'add "keys/{args.station}.key" to ground.operators or ground.viewers in hub.toml, '
            "and send the agent SIGHUP"
        ]
    if args.json:
        print_json({"files": [str(path) for path in written]})
    else:
        print("\n".join(map(printable, [*(f"wrote {path}" for path in written), *advice])))


def _write_hub(folder: Path, port: int) -> list[Path]:
    if not 0 < port < 2**16:
        raise InputError(f"--port must be from 1 to 65535, not {port}")
    hub = files("eih_agent.ground").joinpath("hub.toml").read_text(encoding="utf-8")
    hub = hub.replace(f":{_DEFAULT_PORT}", f":{port}")
    hub = hub.replace(_SERVICE_ENDPOINT, _quoted(_units_endpoint(folder)))
    ground = _STATION.format(endpoint=_quoted(f"tcp://127.0.0.1:{port}"), name="ground")
    return _write(folder, {"hub": hub, "ground": ground})


def _write_station(folder: Path, name: str) -> list[Path]:
    from eih_agent.ground.client import load_station

    if not re.fullmatch(r"\w[\w-]{0,63}", name, re.ASCII):
        raise InputError(f"--station must be up to 64 letters, digits, _ and -, not {name!r}")
    endpoint = load_station(folder / "ground.toml").endpoint
    return _write(folder, {name: _STATION.format(endpoint=_quoted(endpoint), name=name)})


def _write(folder: Path, settings: dict[str, str]) -> list[Path]:
    """NAME.toml and a pair of keys for each name, unless any of them exists."""
    forms = ("{}.toml", "keys/{}.key", "keys/{}.key_secret")
    paths = [folder / form.format(name) for form in forms for name in settings]
    for path in paths:
        if os.path.lexists(path):
            raise Refusal(f"{path} exists, and init never overwrites; nothing was written")
    for name, text in settings.items():
        create_keys(folder / "keys", name)
        with (folder / f"{name}.toml").open("x", encoding="utf-8") as file:
            file.write(text)
    return paths


def _units_endpoint(folder: Path) -> str:
    path = str(folder.resolve() / "units.sock")
    if not path.isprintable() or len(path.encode()) > _LONGEST_SOCKET_PATH:
        path = f"/tmp/eih-{os.urandom(6).hex()}/units.sock"
    return f"ipc://{path}"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
