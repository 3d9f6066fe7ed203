"""Draws the tables of planning.experiments. Everything drawn is in the table."""

import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.style import context
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from PIL import Image

from eih_agent.planning.problem import Floats
from eih_agent.study.baselines import SCHEMES
from eih_agent.study.experiments import BANDWIDTHS_HZ, Table

# Okabe and Ito's colours, which stay apart under colour blindness.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00")
_STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "grid.color": "#E5E5E5",
    "legend.fontsize": 9,
    "legend.framealpha": 0.95,
}
# Curves often coincide, so each is thinner than the one beneath it.
_WIDTHS = (5.5, 4.0, 2.6, 1.3)
_COMPUTE = "Compute F (Gcycles/s)"
_ETA = "Share of the data computed on, η"
_SLICES_CPS = (2e9, 8e9, 20e9)


def png(draw: Callable[[Figure, Table], None], table: Table, title: str) -> bytes:
    """The same picture whatever the user's matplotlibrc says, and with no display."""
    with context(["default", _STYLE]):
        figure = Figure(figsize=(7.5, 4.8), dpi=110)
        figure.suptitle(title)
        draw(figure, table)
        full, small = io.BytesIO(), io.BytesIO()
        figure.savefig(full, format="png")
    # A palette makes the file much smaller.
    image = Image.open(full).convert("RGB").quantize()
    image.save(small, format="png", optimize=True)
    return small.getvalue()


def schemes(figure: Figure, table: Table) -> None:
    axes = figure.subplots()
    megabits, optimum_s = table["max_data_bits"] / 1e6, table["optimum_s"]
    for (scheme, (name, how)), colour, marker in zip(
        SCHEMES.items(), _COLOURS, "osD^v", strict=True
    ):
        latency_s = table[f"{scheme}_s"]
        label = f"{name}: {how} ({latency_s[-1] / optimum_s[-1]:.2f}×)"
        axes.plot(megabits, latency_s, color=colour, marker=marker, markersize=4, label=label)
    axes.set(xlabel="Largest data size (Mbit)", ylabel="Mean latency (s)", xlim=0, ylim=0)
    _finish(axes)


def eta(figure: Figure, table: Table) -> None:
    figure.set_size_inches(11, 7.6)
    compute, shares = table["compute_cps"], table["eta"]
    best = table["is_best"] == 1
    quantities = (
        ("Latency (s)", table["latency_s"], "ab", True),
        ("Storage (Mbit)", table["storage_bits"] / 1e6, "cd", False),
    )
    for (whole, cut), (label, values, letters, log) in zip(
        figure.subplots(2, 2), quantities, strict=True
    ):
        _map(whole, shares[~best], compute[~best] / 1e9, values[~best], label, log)
        whole.plot(shares[best], compute[best] / 1e9, color="black", lw=2, label="Table I's η")
        whole.set(title=f"({letters[0]}) At every F", xlabel=_ETA, ylabel=_COMPUTE)
        whole.legend(loc="upper left")
        for cps, colour, width in zip(_SLICES_CPS, _COLOURS, _WIDTHS[1:], strict=False):
            rows = np.isclose(compute, cps)
            order = shares[rows].argsort()
            name = f"F = {cps / 1e9:g} Gcycles/s"
            cut.plot(shares[rows][order], values[rows][order], color=colour, lw=width, label=name)
        marked = best & np.isclose(compute[:, None], _SLICES_CPS).any(axis=1)
        cut.plot(shares[marked], values[marked], "k*", markersize=10, label="Table I's η")
        cut.set(
            title=f"({letters[1]}) At three values of F", xlabel=_ETA, ylabel=label, xlim=(0, 1)
        )
        cut.grid()
        cut.legend(loc="lower left")


def compute(figure: Figure, table: Table) -> None:
    figure.set_size_inches(11, 5.2)
    whole, cut = figure.subplots(1, 2)
    hertz, giga = table["bandwidth_hz"], table["compute_cps"] / 1e9
    _map(whole, giga, hertz / 1e6, table["latency_s"], "Latency (s)", log=True)
    for bandwidth_hz, style in _bandwidth_styles():
        rows = np.isclose(hertz, bandwidth_hz)
        cut.plot(giga[rows], table["latency_s"][rows], **style)
    once = np.unique(hertz, return_index=True)[1]
    marked = once[np.isclose(hertz[once, None], BANDWIDTHS_HZ).any(axis=1)]
    for column, label, line, marker in (
        ("limit_compute_cps", r"$F_\mathrm{lim}$: enough (the paper)", "k--", "ks"),
        ("min_compute_cps", r"$F_\mathrm{min}$: the least that is enough", "k-", "k*"),
    ):
        needed = table[column] / 1e9
        whole.plot(needed[once], hertz[once] / 1e6, line, label=label)
        face, size = ("none", 8) if marker == "ks" else ("k", 9)
        limit_s = table["limit_latency_s"][marked]
        cut.plot(needed[marked], limit_s, marker, mfc=face, ms=size, label=label, clip_on=False)
    whole.set(title="(a) At every bandwidth", xlabel=_COMPUTE, ylabel="Bandwidth B (MHz)")
    cut.set(title="(b) At four bandwidths", xlabel=_COMPUTE, ylabel="Latency (s)")
    cut.set_xlim(0, giga.max())
    _log_axis(cut, "y")
    cut.grid()
    whole.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=1, frameon=False)
    cut.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False)


def backhaul(figure: Figure, table: Table) -> None:
    axes = figure.subplots()
    for bandwidth_hz, style in _bandwidth_styles():
        rows = table["bandwidth_hz"] == bandwidth_hz
        axes.plot(table["backhaul_bps"][rows] / 1e6, table["latency_s"][rows], **style)
    axes.set(xlabel="Satellite rate R (Mbit/s)", ylabel="Mean latency (s)")
    _log_axis(axes, "x")
    _log_axis(axes, "y")
    _finish(axes)


def _map(axes: Axes, x: Floats, y: Floats, values: Floats, label: str, log: bool) -> None:
    """Filled contours of a grid in which x runs fastest."""
    shape = (len(np.unique(y)), -1)
    locator = LogLocator(subs=(1, 1.5, 2, 3, 5, 7)) if log else MaxNLocator(10)
    levels = np.asarray(locator.tick_values(values.min(), values.max() * (10 if log else 1)))
    levels = levels[max(0, (levels <= values.min()).sum() - 1) : (levels < values.max()).sum() + 1]
    grids = (column.reshape(shape) for column in (x, y, values))
    filled = axes.contourf(*grids, levels=levels, cmap="Blues", norm=BoundaryNorm(levels, 220))
    axes.figure.colorbar(filled, ax=axes, label=label, format="{x:g}", ticks=levels)


def _log_axis(axes: Axes, which: str) -> None:
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _bandwidth_styles() -> Iterator[tuple[float, dict[str, Any]]]:
    for hertz, colour, width in zip(BANDWIDTHS_HZ, _COLOURS, _WIDTHS, strict=False):
        yield hertz, {"color": colour, "lw": width, "label": f"B = {hertz / 1e6:g} MHz"}


def _finish(axes: Axes) -> None:
    axes.grid()
    axes.legend()
