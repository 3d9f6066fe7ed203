"""`eih figures`: the paper's four simulation figures, each as a PNG and a CSV."""

import argparse
import io
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np

from eih_agent.errors import InputError, Refusal
from eih_agent.output import print_json, printable
from eih_agent.planning.problem import Demand
from eih_agent.study import experiments
from eih_agent.study.topologies import middle_user, random_topologies

_MOST_TOPOLOGIES = 10_000
_BAR_WIDTH = 30


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="where to write; made if it is missing")
    parser.add_argument("--seed", type=int, default=0, help="for the topologies (default: 0)")
    parser.add_argument(
        "--topologies",
        type=int,
        default=50,
        metavar="N",
        help="how many random topologies each mean is over (default: 50, as in the paper)",
    )


def run(args: argparse.Namespace) -> None:
    count, seed, folder = args.topologies, args.seed, Path(args.folder)
    if not 1 <= count <= _MOST_TOPOLOGIES:
        raise InputError(f"--topologies must be from 1 to {_MOST_TOPOLOGIES}, not {count}")
    if not 0 <= seed < 2**63:
        raise InputError(f"--seed must be from 0 to 2^63 - 1, not {seed}")
    # Here, so that --help needs no matplotlib and its absence shows before any work is done.
    from eih_agent.study import plots

    _prepare(folder)
    topologies = random_topologies(count, seed)
    means = f"mean of {count:,} topolog{'ies' if count > 1 else 'y'}, seed {seed}"
    figures = {
        "schemes": (plots.schemes, f"Latency of each scheme ({means})"),
        "eta": (plots.eta, "One user's latency and storage against η"),
        "compute": (plots.compute, f"Least latency against compute (one topology, seed {seed})"),
        "backhaul": (plots.backhaul, f"Least latency against satellite rate ({means})"),
    }
    files = []
    with _Progress(steps=2 * count + len(figures)) as progress:
        tables = {
            "schemes": experiments.schemes_against_data(progress.over(topologies)),
            "eta": experiments.cost_against_eta(middle_user()),
            "compute": experiments.latency_against_compute(topologies[0]),
            "backhaul": experiments.latency_against_backhaul(progress.over(topologies)),
        }
        for name, (draw, title) in figures.items():
            files.append(_write(folder / f"{name}.png", plots.png(draw, tables[name], title)))
            files.append(_write(folder / f"{name}.csv", _csv(tables[name])))
            progress.step()
    if args.json:
        print_json({"seed": seed, "topologies": count, "files": files})
    else:
        print("\n".join(map(printable, files)))


class _Progress:
    """A bar redrawn on a terminal. Anywhere else, a line for each quarter."""

    def __init__(self, steps: int) -> None:
        self._steps, self._done, self._drawn = steps, 0, -1
        self._terminal = sys.stderr.isatty()

    def __enter__(self) -> "_Progress":
        self._draw()
        return self

    def __exit__(self, *_: object) -> None:
        if self._terminal:
            print(file=sys.stderr)

    def over(self, topologies: list[Demand]) -> Iterator[Demand]:
        for users in topologies:
            yield users
            self.step()

    def step(self) -> None:
        self._done += 1
        self._draw()

    def _draw(self) -> None:
        percent = 100 * self._done // self._steps
        mark = percent if self._terminal else percent // 25
        if mark != self._drawn:
            self._drawn = mark
            line = f"[{'#' * (percent * _BAR_WIDTH // 100):.<{_BAR_WIDTH}}] {percent:3}%"
            sys.stderr.write(f"\r{line}" if self._terminal else f"{line}\n")
            sys.stderr.flush()


def _prepare(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except FileExistsError:
        raise InputError(f"{folder}: is a file; name a folder for the figures") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}") from None


def _csv(table: experiments.Table) -> bytes:
    text = io.BytesIO()
    rows = np.column_stack(list(table.values()))
    np.savetxt(text, rows, fmt="%.10g", delimiter=",", header=",".join(table), comments="")
    return text.getvalue()


def _write(path: Path, content: bytes) -> str:
    """A full disk or an interrupt leaves the earlier file whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    except OSError as error:
        raise Refusal(f"{path}: cannot write it: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)
    return str(path)
