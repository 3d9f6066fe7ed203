"""Charts over time. Curves are SVG that stretches, and labels are HTML, which stays legible."""

import math
from collections.abc import Iterator, Sequence
from html import escape
from itertools import groupby
from typing import NamedTuple

import numpy as np

from eih_agent.output import printable, si
from eih_agent.planning.problem import Floats

_WIDTH, _HEIGHT = 1000, 400
_CLOCK_STEPS_S = (10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600)


class Curve(NamedTuple):
    label: str
    colour: str  # a class in page.css
    values: Floats  # NaN where nothing is known
    style: str = "line"  # or "faint", "dashed", or "area", which stacks


def text(value: object) -> str:
    """Outside text, as text."""
    return escape(printable(str(value)))


def legend(items: Sequence[tuple[str, str]]) -> str:
    """Of labels and their classes."""
    keys = (f'<li><i class="{kind}"></i><bdi>{text(label)}</bdi></li>' for label, kind in items)
    return f'<ul class="legend">{"".join(keys)}</ul>'


def ticks(low: float, high: float, most: int) -> list[float]:
    """At most `most` round steps that cover the range."""
    step = _round_step((high - low) / most) if high - low > 1e-6 else 1.0
    first = math.floor(low / step + 1e-6)
    last = max(first + 1, math.ceil(high / step - 1e-6))
    return [number * step for number in range(first, last + 1)]


def extent(curves: Sequence[Curve]) -> tuple[float, float]:
    values = np.concatenate([np.zeros(0), *(top for _, _, top in _stacked(curves))])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)


class Charts:
    """Charts that share one time axis."""

    def __init__(self, times_s: Floats) -> None:
        self._start_s, self._span_s = float(times_s[0]), float(times_s[-1] - times_s[0])
        self._x = np.linspace(0, _WIDTH, len(times_s))

    def plot(
        self, title: str, curves: Sequence[Curve], unit: str, levels: Sequence[float] = ()
    ) -> str:
        """`levels` are the ticks of the value axis, which otherwise runs from 0 past the peak."""
        levels = levels or ticks(0.0, extent(curves)[1], 4)
        low, span = levels[0], levels[-1] - levels[0]

        def y(values: Floats) -> Floats:
            return np.clip(1 - (values - low) / span, 0, 1) * _HEIGHT

        shapes = [f'<path class="grid" d="M0 {at:.0f}H{_WIDTH}"/>' for at in y(np.array(levels))]
        for curve, floor, top in _stacked(curves):
            outline = self._outline(y(top), y(floor) if curve.style == "area" else None)
            shapes.append(
                f'<path class="{curve.style} {curve.colour}" d="{outline}">'
                f"<title>{text(curve.label)}</title></path>"
            )
        labels = "".join(
            f'<span style="bottom:{(level - low) / span:.1%}">{_level(level, unit)}</span>'
            for level in levels
        )
        return self._frame("chart", title, f'<div class="y">{labels}</div>', shapes)

    def strip(
        self,
        title: str,
        states: Sequence[tuple[str, str] | None],
        marks: Sequence[tuple[float, str, str]],
    ) -> str:
        """A band of (label, class) per point, under marks of (time, label, class)."""
        half = _WIDTH / (len(states) - 1) / 2
        shapes = []
        for state, run in groupby(zip(states, self._x, strict=True), key=lambda pair: pair[0]):
            if state:
                xs = [x for _, x in run]
                left, right = max(0, xs[0] - half), min(_WIDTH, xs[-1] + half)
                shapes.append(
                    f'<path class="band {state[1]}" d="M{left:.1f} 140H{right:.1f}V{_HEIGHT}'
                    f'H{left:.1f}z"><title>{text(state[0])}</title></path>'
                )
        shapes += [
            f'<path class="line {kind}" d="M{self._share(time_s) * _WIDTH:.1f} 0v100">'
            f"<title>{text(label)}</title></path>"
            for time_s, label, kind in marks
        ]
        return self._frame("chart strip", title, "", shapes)

    def _frame(self, kind: str, title: str, axis: str, shapes: list[str]) -> str:
        return (
            f'<div class="{kind}">{axis}<svg role="img" aria-label="{text(title)}" '
            f'viewBox="0 0 {_WIDTH} {_HEIGHT}" preserveAspectRatio="none">{"".join(shapes)}</svg>'
            f'<div class="x">{self._clock()}</div></div>'
        )

    def _share(self, time_s: float) -> float:
        return (time_s - self._start_s) / self._span_s

    def _clock(self) -> str:
        least = self._span_s / 6
        step = _round_step(least) if least <= 5 else _round_step(least / 3600) * 3600
        if least > 5:
            step = next((each for each in _CLOCK_STEPS_S if each >= least), step)
        size, unit = (3600, "h") if step >= 3600 else (60, "min") if step >= 60 else (1, "s")
        first = math.ceil(self._start_s / step)
        times = (n * step for n in range(first, first + 7))
        return "".join(
            f'<span style="left:{self._share(time_s):.1%}">{time_s / size:g} {unit}</span>'
            for time_s in times
            if self._share(time_s) <= 1
        )

    def _outline(self, top: Floats, floor: Floats | None) -> str:
        edges = np.flatnonzero(np.diff(np.isfinite(top), prepend=False, append=False))
        pieces = []
        for start, stop in edges.reshape(-1, 2):
            x = self._x[start:stop]
            there = _points(x, top[start:stop])
            if floor is None:
                pieces.append(f"M{there}h0")  # so that a lone point shows as a dot
            else:
                pieces.append(f"M{there} {_points(x[::-1], floor[start:stop][::-1])}z")
        return "".join(pieces)


def _points(x: Floats, y: Floats) -> str:
    y = np.round(y)
    bends = np.ones(len(y), dtype=bool)
    bends[1:-1] = (y[1:-1] != y[:-2]) | (y[1:-1] != y[2:])
    return " ".join(f"{a:.0f},{b:.0f}" for a, b in zip(x[bends], y[bends], strict=True))


def _stacked(curves: Sequence[Curve]) -> Iterator[tuple[Curve, Floats, Floats]]:
    """Each curve with its floor and its top."""
    floor = np.zeros(len(curves[0].values) if curves else 0)
    for curve in curves:
        top = floor + curve.values if curve.style == "area" else curve.values
        yield curve, floor, top
        if curve.style == "area":
            floor = floor + np.nan_to_num(curve.values)


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * each for each in (1, 2, 2.5, 5, 10) if power * each >= least * (1 - 1e-6))


def _level(value: float, unit: str) -> str:
    if unit == "%":
        return f"{value:.0%}"
    return si(value, unit) if value and unit else f"{value:g}"
