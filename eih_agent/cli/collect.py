"""`eih collect`: write out the files at the command centre."""

import argparse
from functools import partial
from pathlib import Path

from eih_agent.cli import datapath
from eih_agent.errors import InputError
from firmware_bridge.keys import read_public_key, read_secret_key
from firmware_bridge.process import configure_logging
from firmware_bridge.relay.centre.collector import Collector
from firmware_bridge.relay.link import ServerKeys
from firmware_bridge.relay.running import run_until_stopped


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", nargs="?", type=Path, metavar="DIR", help="gets a folder for each user")
    add("--listen", default="tcp://127.0.0.1:7461", metavar="ENDPOINT", help="where the hub calls")
    datapath.add_key_flags(parser, "this collector's")
    datapath.add_make_key(parser, "collector")


def run(args: argparse.Namespace) -> None:
    if args.make_key:
        datapath.make_key(args, "collector", "copy it to the hub, as its relay.collector_key")
        return
    if args.folder is None or (args.folder.exists() and not args.folder.is_dir()):
        raise InputError("name a folder to write the files into")
    datapath.check_endpoint(args, "--listen", args.listen)
    with datapath.reading_keys():
        keys = args.hub_key and ServerKeys(
            read_secret_key(args.secret_key), {read_public_key(args.hub_key): "hub"}
        )
    configure_logging()
    start = partial(Collector, folder=args.folder, listen=args.listen, keys=keys)
    datapath.summarise(
        args,
        run_until_stopped(start).progress(),
        "Files written: {files:,} ({file_bytes:,} bytes). "
        "Unfinished: {unfinished_files:,}. Damaged: {damaged_files:,}.",
    )
