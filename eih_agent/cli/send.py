"""`eih send`: upload files from a sensor."""

import argparse
import os
from functools import partial
from pathlib import Path

from eih_agent.cli import datapath
from eih_agent.errors import InputError, Refusal
from firmware_bridge.keys import ClientKeys
from firmware_bridge.process import configure_logging
from firmware_bridge.protocol.limits import MAX_ID_BYTES, valid_id
from firmware_bridge.relay.centre.inbox import user_name
from firmware_bridge.relay.running import run_until_stopped
from firmware_bridge.relay.sensor.outbox import Outbox
from firmware_bridge.relay.sensor.sender import Sender

_FAILURES_SHOWN = 10


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", nargs="*", type=Path, metavar="PATH", help="files, and folders of them")
    add("--user", required=True, metavar="ID", help="this sensor's id in the hub's settings")
    add("--hub", default="tcp://127.0.0.1:7460", metavar="ENDPOINT", help="the hub's relay.listen")
    add("--watch", action="store_true", help="keep running, and send what appears or changes")
    add(
        "--settle",
        type=float,
        default=2.0,
        metavar="S",
        help="seconds for which a watched file must not have changed (2)",
    )
    add("--delete", action="store_true", help="delete each file once it is on the hub's disk")
    datapath.add_key_flags(parser, "this sensor's")
    datapath.add_make_key(parser, "ID")


def run(args: argparse.Namespace) -> None:
    if not valid_id(args.user):
        raise InputError(f"--user must be printable text of 1 to {MAX_ID_BYTES} bytes")
    if args.make_key:
        datapath.make_key(args, user_name(args.user), "copy it into the hub's relay.sensor_keys")
        return
    _check(args)
    with datapath.reading_keys():
        keys = args.hub_key and ClientKeys.load(args.hub_key, args.secret_key)
    configure_logging()
    outbox = Outbox(args.paths, args.settle if args.watch else None)
    start = partial(
        Sender, outbox=outbox, user=args.user, hub=args.hub, keys=keys, delete=args.delete
    )
    sender = run_until_stopped(start, lambda sender: sender.done)
    figures = sender.progress() | {"failed_files": len(sender.failed)}
    datapath.summarise(
        args, figures, "Files with the hub: {files:,}. Bytes uploaded this time: {sent_bytes:,}."
    )
    if sender.failed:
        failures = list(sender.failed.items())[:_FAILURES_SHOWN]
        lines = (f"  {os.fspath(path)!r}: {reason}" for path, reason in failures)
        raise Refusal("\n".join([f"could not send {len(sender.failed):,} of the files:", *lines]))
    if figures["waiting_files"] and not args.watch:
        raise Refusal("stopped before the end; the same command carries on from here")


def _check(args: argparse.Namespace) -> None:
    if not args.paths:
        raise InputError("name at least one file or folder to send")
    for path in args.paths:
        if not (path.is_file() or path.is_dir()):
            wrong = "is neither a file nor a folder" if path.exists() else "does not exist"
            raise InputError(f"{path} {wrong}")
    if not 0 <= args.settle <= 86400:
        raise InputError(f"--settle must be from 0 to 86400 seconds, not {args.settle:g}")
    datapath.check_endpoint(args, "--hub", args.hub)
