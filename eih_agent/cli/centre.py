"""`eih centre`: receive files from hubs, pass stations on to them, and serve the console."""

import argparse
from pathlib import Path

from eih_agent.centre.service import serve
from eih_agent.cli import datapath
from eih_agent.settings.centre import load_centre
from firmware_bridge.process import configure_logging


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-c", "--config", metavar="FILE", type=Path, required=True, help="the centre.toml"
    )


def run(args: argparse.Namespace) -> None:
    settings = load_centre(args.config)
    configure_logging()
    with datapath.reading_keys():
        counts = serve(settings)
    datapath.summarise(args, counts, "Files written: {files:,} ({file_bytes:,} bytes).")
