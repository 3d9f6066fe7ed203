"""The `eih` command: picks a subcommand, imports only that one, and maps errors to exit codes."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from eih_agent.errors import InputError, Refusal
from eih_agent.output import printable

COMMANDS = {
    "demo": "fly a mission with the daemon and emulated units as real processes",
    "run": "run the daemon",
    "plan": "print the optimal allocation for a scenario",
    "estimate": "estimate spectral efficiency from a channel log",
    "simulate": "fly a mission with the controller in virtual time",
    "replay": "decide a recorded flight again, and show the first difference",
    "report": "draw a recorded or simulated flight as one HTML page",
    "size": "find the least payload that meets a deadline",
    "compare": "set the optimum beside the paper's baselines",
    "figures": "draw the paper's simulation figures",
    "init": "write settings and keys for a hub and its ground station",
    "check": "validate a settings file",
    "ctl": "read and change a flying hub from the ground",
    "watch": "show a hub's status live",
    "source": "feed the agent reports from an autopilot, a radio or a log",
    "unit": "run a driver that applies schedules to hardware",
    "hil": "test with hardware in the loop",
    "send": "upload files from a sensor",
    "relay": "receive, compute on and forward files on the hub",
    "collect": "write out the files at the command centre",
}
_EXTRA_OF_MODULE = {
    "rich": "ground",
    "matplotlib": "ground",
    "pymavlink": "mavlink",
    "serial": "serial",
    "aiohttp": "web",
    "segno": "web",
    "PIL": "photos",
    "zstandard": "zstd",
}


def main(argv: Sequence[str] | None = None) -> int:
    # Idle BLAS threads burn a small board's CPU, and numpy reads these only at import.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):  # an id need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = parse(list(sys.argv[1:] if argv is None else argv))
        status = int(args.run(args) or 0)
        sys.stdout.flush()
        return status
    except InputError as error:
        return _fail(str(error), 2)
    except BrokenPipeError:
        # The reader left, as `head` does; Python's flush at exit must not complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (Refusal, OSError) as error:
        return _fail(str(error), 1)
    except ModuleNotFoundError as error:
        module = (error.name or "").partition(".")[0]
        if module not in _EXTRA_OF_MODULE:
            raise
        extra = _EXTRA_OF_MODULE[module]
        return _fail(
            f"this needs {module}, from the '{extra}' extra: "
            f"run pip install '.[{extra}]' in the eih-agent source folder",
            1,
        )
    except KeyboardInterrupt:
        return _fail("interrupted", 130)


def parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="eih", description="Onboard controller of a UAV edge information hub."
    )
    parser.add_argument("--version", action="version", version=_version(argv))
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if argv[:1] == [name]:
            module = import_module(f"eih_agent.cli.{name}")
            command.add_argument("--json", action="store_true", help="print one JSON object")
            command.set_defaults(run=module.run)
            module.configure(command)
    return parser.parse_args(argv)


def _version(argv: list[str]) -> str:
    """Looked up only when asked for, since the lookup is slow to import."""
    asked = argv and argv[0].startswith("--v")
    return f"eih {import_module('importlib.metadata').version('eih-agent')}" if asked else ""


def _fail(message: str, status: int) -> int:
    print("eih:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
    return status
