"""Figures of thresholds: a small infection over time, and outcomes across parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from epidrift.reports.figures.canvas import (
    ABOVE,
    BLACK,
    DASHES,
    GREY,
    VERMILION,
    axes,
    legend,
    literal,
    quantity,
)

_LEAST_FACTOR = 1.05
"""Values that rise by less may as well be evenly spaced."""


def invasion(
    ax: Axes | None,
    t: Any,
    paths: Any,
    rates: Mapping[str, float],
    name: str,
    time_unit: str,
    state_unit: str,
) -> Axes:
    """Paths, as (paths, times), on a logarithmic axis with a line for each growth rate."""
    ax = axes(ax)
    shown = np.where(paths > 0, paths, np.nan)
    ax.plot(t, shown.T, color=VERMILION, linewidth=0.7, alpha=0.4)
    ax.plot([], [], color=VERMILION, linewidth=0.7, label="paths of the model")
    if np.isfinite(shown).any():
        ax.set_yscale("log")
        ax.set_ylim(ax.get_ylim())
    for (label, rate), dashes in zip(rates.items(), DASHES, strict=False):
        if math.isfinite(rate):
            line = paths[0, 0] * np.exp(np.clip(rate * t, -300, 300))
            ax.plot(t, line, color=BLACK, linestyle=dashes, label=f"{label}: {rate:.4g}")
    ax.set(xlabel=quantity("time", time_unit), ylabel=quantity(name, state_unit))
    ax.margins(x=0)
    legend(ax)
    return ax


def line(
    ax: Axes | None,
    rows: pd.DataFrame,
    parameter: str,
    label: str,
    colour: str,
    boundaries: Mapping[str, Any],
    name: str | None = None,
) -> Axes:
    """A mean and its spread along one parameter. Each boundary is where its values are zero."""
    ax = axes(ax)
    x = rows.index.to_numpy()
    ax.fill_between(
        x, rows["q05"], rows["q95"], color=colour, alpha=0.18, linewidth=0, label="5–95% of paths"
    )
    entry = "mean ± 2 standard errors" if name is None else literal(name)
    errors = 2 * rows["mean_se"].fillna(0)
    ax.errorbar(x, rows["mean"], errors, color=colour, marker=".", label=entry)
    for (boundary, values), dashes in zip(boundaries.items(), DASHES, strict=False):
        for index, zero in enumerate(_zeros(x, np.asarray(values))):
            ax.axvline(zero, color=BLACK, linestyle=dashes, lw=1, label=None if index else boundary)
    ax.set(xlabel=literal(parameter), ylabel=label, xscale=_scale(x))
    legend(ax)
    return ax


def scatter(
    ax: Axes | None, x: Any, means: Any, labels: tuple[str, str], colour: Any, name: str | None
) -> Axes:
    """Each point's mean against one parameter, while the others vary too."""
    ax = axes(ax)
    ax.plot(x, means, ".", color=colour, alpha=0.6, label=name and literal(name))
    ax.set(xlabel=literal(labels[0]), ylabel=labels[1])
    if name:
        legend(ax)
    return ax


def phase_map(
    ax: Axes | None,
    means: pd.DataFrame,
    parameters: Sequence[str],
    label: str,
    colour: str,
    boundaries: Mapping[str, Any],
) -> Axes:
    """A mean over two parameters, the first along the rows of each table."""
    ax = axes(ax)
    x, y = means.index.to_numpy(), means.columns.to_numpy()
    shades = LinearSegmentedColormap.from_list("mean", ["white", colour]).with_extremes(bad=GREY)
    mesh = ax.pcolormesh(_edges(x), _edges(y), means.to_numpy().T, cmap=shades, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    for (name, table), dashes in zip(boundaries.items(), DASHES, strict=False):
        values = np.asarray(table).T
        if min(values.shape) > 1 and (values < 0).any() and (values > 0).any():
            ax.contour(x, y, values, [0], colors=BLACK, linestyles=dashes, linewidths=1.4)
            ax.plot([], [], color=BLACK, linestyle=dashes, label=name)
    ax.set(xlabel=literal(parameters[0]), ylabel=literal(parameters[1]))
    ax.set(xscale=_scale(x), yscale=_scale(y))
    if ax.lines:
        legend(ax, **ABOVE)
    return ax


def _zeros(x: Any, values: Any) -> list[float]:
    """Where values along x cross zero, by linear interpolation."""
    before = np.flatnonzero(values[:-1] * values[1:] < 0)
    share = values[before] / (values[before] - values[before + 1])
    return sorted([*x[values == 0], *(x[before] + share * np.diff(x)[before])])


def _scale(values: Any) -> str:
    """The scale of an axis: logarithmic for values that rise by a constant factor."""
    if len(values) < 3 or values[0] <= 0:
        return "linear"
    factors = values[1:] / values[:-1]
    geometric = np.allclose(factors, factors[0], rtol=1e-3) and factors[0] > _LEAST_FACTOR
    return "log" if geometric else "linear"


def _edges(values: Any) -> Any:
    """The edges of cells that are centred on some values."""
    if _scale(values) == "log":
        return np.exp(_midway(np.log(values)))
    return _midway(values) if len(values) > 1 else values[0] + np.array([-0.5, 0.5])


def _midway(values: Any) -> Any:
    padded = np.pad(values, 1, mode="reflect", reflect_type="odd")
    return (padded[:-1] + padded[1:]) / 2
