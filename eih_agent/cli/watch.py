"""`eih watch`: a live screen of a hub's status."""

import argparse
import os
import select
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from eih_agent.cli.arguments import checked
from eih_agent.ground.client import Client
from eih_agent.ground.polling import DEFAULT_RATE_BPS, StatusPoller
from eih_agent.output import print_json
from eih_agent.settings.fields import Quantity
from firmware_bridge.process import catching

# rich is imported only where it draws, so that --help and --json need no extra.
if TYPE_CHECKING:
    from rich.console import Console

_REDRAW_S = 0.25
_PAGE_KEYS = {b"n": 1, b" ": 1, b"\x1b[6~": 1, b"p": -1, b"b": -1, b"\x1b[5~": -1}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-c", "--config", metavar="FILE", type=Path, required=True, help="the ground.toml"
    )
    parser.add_argument(
        "--rate",
        metavar="BPS",
        type=checked(Quantity("bit/s", least=100)),
        default=DEFAULT_RATE_BPS,
        help=f"how much of the link to use; more refreshes sooner ({DEFAULT_RATE_BPS:g} bit/s)",
    )


def run(args: argparse.Namespace) -> None:
    client = Client.from_file(args.config)
    if args.json:
        with client:
            print_json(client.status())
        return
    from rich.console import Console

    from eih_agent.ground.screen import room_for_users

    console = Console(highlight=False)
    poller = StatusPoller(client, args.rate, room_for_users(console.height))
    live = console.is_terminal and not console.is_dumb_terminal
    try:
        (_show if live else _print_changes)(console, poller)
    finally:
        poller.stop()


def _show(console: "Console", poller: StatusPoller) -> None:
    from rich.live import Live

    from eih_agent.ground.screen import draw

    screen = Live(console=console, screen=True, auto_refresh=False)
    with catching() as signals, _keyboard() as next_key, screen:
        while not signals.take():
            page, poller.count = draw(poller.newest, poller.problem, *console.size)
            screen.update(page, refresh=True)
            key = next_key()
            if key in (b"q", b""):
                return
            if poller.newest:
                first = poller.first + poller.count * _PAGE_KEYS.get(key or b"", 0)
                total = poller.newest.status["user_count"]
                first = max(0, min(first, total - poller.count))
                if first != poller.first:
                    poller.first = first
                    poller.hurry()


def _print_changes(console: "Console", poller: StatusPoller) -> None:
    """For a pipe or a file: a page for each new status, and one when it turns old."""
    from eih_agent.ground.screen import draw

    shown: object = (None, None)
    with catching() as signals:
        while not select.select([signals], [], [], _REDRAW_S)[0]:
            glance = poller.newest
            if (state := (glance and (glance.asked_at, glance.is_old()), poller.problem)) != shown:
                shown = state
                page, poller.count = draw(glance, poller.problem, *console.size)
                print(*filter(None, page.plain.split("\n")), sep="\n", end="\n\n", flush=True)


@contextmanager
def _keyboard() -> Iterator[Callable[[], bytes | None]]:
    """Waits a moment for a key. Where a terminal cannot give single keys, Ctrl-C still quits."""
    try:
        import termios
        import tty

        usable = sys.stdin is not None and sys.stdin.isatty()
    except ImportError:
        usable = False
    if not usable:
        yield lambda: time.sleep(_REDRAW_S)
        return
    descriptor = sys.stdin.fileno()
    former = termios.tcgetattr(descriptor)
    tty.setcbreak(descriptor)
    try:
        yield (
            lambda: (
                os.read(descriptor, 16)
                if select.select([descriptor], [], [], _REDRAW_S)[0]
                else None
            )
        )
    finally:
        termios.tcsetattr(descriptor, termios.TCSADRAIN, former)
