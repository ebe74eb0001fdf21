"""Figures of solvers' errors: against the step, against their cost, and path over path."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from epidrift.errors import plural
from epidrift.reports.figures import canvas
from epidrift.reports.figures.canvas import BLACK, DASHES, GREY, MARKERS, PALETTE, literal, quantity

_LARGEST = 1e100
"""A path beyond this is exploding, and Matplotlib's axes would overflow on it."""


class Line(NamedTuple):
    """The points of one solver, with their errors. Those not `used` in a fit are drawn hollow."""

    x: Any
    y: Any
    error: Any
    used: Any = True


def against_step(
    ax: Axes | None,
    lines: Mapping[str, Line],
    measure: str,
    time_unit: str,
    slopes: Collection[float] = (0.5, 1, 1.5),
    faint: Collection[str] = (),
) -> Axes:
    """Error against the step, with a key to some slopes. The `faint` lines are grey."""
    ax = _log_log(ax, lines, quantity("step dt", time_unit), measure, faint)
    if not ax.has_data():
        return ax
    steps = np.unique(np.concatenate([line.x for line in lines.values()]))
    ax.set_xticks(steps, [f"{step:.3g}" for step in steps])
    ax.xaxis.set_minor_formatter(NullFormatter())
    # A key to the slopes, in the corner that falling lines leave empty.
    low, high = ax.get_ylim()
    ends = np.array([steps[-1] / 2, steps[-1]])
    for slope in slopes:
        heights = low * np.array([1, 2**slope]) * (high / low) ** 0.02
        ax.plot(ends, heights, color=GREY, linewidth=0.8, scaley=False)
    key = f"orders {', '.join(f'{slope:g}' for slope in slopes)} "
    ax.annotate(key, (ends[0], heights[0]), color=GREY, fontsize="x-small", ha="right")
    return ax


def against_cost(
    ax: Axes | None, lines: Mapping[str, Line], measure: str, paths: int, target: float | None
) -> Axes:
    """Error against computing time: a work–precision diagram, with a line at the `target`."""
    ax = _log_log(ax, lines, f"time for {paths:,} paths, without compilation (s)", measure)
    if target:
        ax.axhline(target, color=GREY, linestyle=":", linewidth=1)
    return ax


def _log_log(
    ax: Axes | None,
    lines: Mapping[str, Line],
    horizontal: str,
    vertical: str,
    faint: Collection[str] = (),
) -> Axes:
    """Lines with error bars on logarithmic axes. The `faint` ones share one entry in the legend."""
    ax = canvas.axes(ax, entries_below=len(lines) - len(faint))
    ax.set(xlabel=horizontal, ylabel=literal(vertical))
    for name in faint:
        y = np.where(lines[name].y > 0, lines[name].y, np.nan)
        ax.plot(lines[name].x, y, color=GREY, alpha=0.35, linewidth=0.8)
    if faint:
        ax.plot([], [], color=GREY, alpha=0.5, label=f"{len(faint)} more that agree")
    for index, (name, line) in enumerate(each for each in lines.items() if each[0] not in faint):
        x, y, error, used = np.broadcast_arrays(*line)
        shown = np.isfinite(y) & (y > 0) & (y < _LARGEST)
        if not shown.any():
            continue
        colour, marker = PALETTE[index % 7], MARKERS[index % len(MARKERS)]
        style: dict[str, Any] = {
            "color": colour,
            "marker": marker,
            "markersize": 4.5,
            "linewidth": 1.1,
        }
        ax.plot(x[shown], y[shown], linestyle=DASHES[index // 7 % 4], label=literal(name), **style)
        ax.errorbar(
            x[shown],
            y[shown],
            np.minimum(error, 0.9 * y)[shown],
            fmt="none",
            color=colour,
            linewidth=0.8,
        )
        ax.plot(
            x[shown & ~used],
            y[shown & ~used],
            linestyle="none",
            markerfacecolor="white",
            zorder=3,
            **style,
        )
    if ax.has_data():
        ax.set(xscale="log", yscale="log")
        canvas.legend(ax, below=True)
    else:
        ax.text(0.5, 0.5, "no error to show", ha="center", color=GREY, transform=ax.transAxes)
    return ax


def overlaid(
    t: Any,
    fine: Any,
    solutions: Mapping[str, Any],
    faulty: Collection[str],
    colour: str,
    labels: tuple[str, str],
) -> Axes:
    """One state on one path, by several solvers. The `faulty` ones stand out."""
    ax = canvas.axes()
    sound = [values for name, values in solutions.items() if name not in faulty]
    for index, values in enumerate(sound):
        label = None if index else plural(len(sound), "solver")
        alpha = max(0.2, 1 / len(sound))
        ax.plot(t, _drawable(values), color=colour, linewidth=1.6, alpha=alpha, label=label)
    for index, name in enumerate(faulty):
        style: dict[str, Any] = {"color": canvas.PURPLE, "linestyle": DASHES[1 + index % 3]}
        ax.plot(t, _drawable(solutions[name]), label=literal(name), **style)
    ax.plot(t, _drawable(fine), color=BLACK, linewidth=0.7, label="the fine solution")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    canvas.legend(ax)
    return ax


def beside_reference(
    ax: Axes | None, curves: Mapping[str, tuple[Any, Any]], colour: str, labels: tuple[str, str]
) -> Axes:
    """Two step functions, each as (x, y): a solver's, and on top of it its reference's."""
    ax, styles = canvas.axes(ax), [(colour, 2.6, "-"), (BLACK, 0.9, "--")]
    for (name, (x, y)), (shade, width, dashes) in zip(curves.items(), styles, strict=True):
        ax.step(x, y, where="post", color=shade, lw=width, ls=dashes, label=literal(name))
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.locator_params("x", nbins=4)  # The counts of a large population have long labels.
    canvas.legend(ax)
    return ax


def _drawable(values: Any) -> Any:
    return np.where(np.abs(values) < _LARGEST, values, np.nan)
