"""What `send`, `relay` and `collect` share: making and reading keys, and the closing summary."""

import argparse
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from eih_agent.errors import InputError, Refusal
from eih_agent.output import print_json, printable
from eih_agent.settings.fields import ENDPOINT, Place
from firmware_bridge.keys import KeyFileError, create_keys
from firmware_bridge.transport import is_local


def add_make_key(parser: argparse.ArgumentParser, name: str) -> None:
    parser.add_argument(
        "--make-key",
        type=Path,
        metavar="DIR",
        help=f"only write a new pair of keys: DIR/{name}.key and DIR/{name}.key_secret",
    )


def make_key(args: argparse.Namespace, name: str, advice: str) -> None:
    public, secret = (args.make_key / f"{name}.{ending}" for ending in ("key", "key_secret"))
    for path in secret, public:
        if os.path.lexists(path):
            raise Refusal(f"{path} exists, and a key is never overwritten")
    create_keys(args.make_key, name)
    if args.json:
        print_json({"files": [str(public), str(secret)]})
    else:
        print(printable(f"wrote {secret}; keep it on this machine"))
        print(printable(f"wrote {public}; {advice}"))


def add_key_flags(parser: argparse.ArgumentParser, whose: str) -> None:
    parser.add_argument("--hub-key", type=Path, metavar="FILE", help="the relay's public key")
    parser.add_argument("--secret-key", type=Path, metavar="FILE", help=f"{whose} secret key")


def check_endpoint(args: argparse.Namespace, flag: str, endpoint: str) -> None:
    try:
        ENDPOINT.read(endpoint, Place(""))
    except InputError as error:
        raise InputError(f"{flag} {error}") from None
    if bool(args.hub_key) != bool(args.secret_key):
        raise InputError("--hub-key and --secret-key must be given together")
    if not args.hub_key and not is_local(endpoint):
        raise InputError(
            f"{endpoint} reaches beyond this machine, so it needs --hub-key and --secret-key"
        )


@contextmanager
def reading_keys() -> Iterator[None]:
    try:
        yield
    except KeyFileError as error:
        raise InputError(str(error)) from None


def summarise(args: argparse.Namespace, figures: Mapping[str, object], sentence: str) -> None:
    if args.json:
        print_json(dict(figures))
    else:
        print(sentence.format_map(figures))
