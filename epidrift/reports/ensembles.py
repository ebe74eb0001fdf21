"""Figures of many paths: fans, the paths themselves, and densities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from epidrift.reports.canvas import DASHES, GREY, axes, legend, literal, quantity, state_colour

_LONGEST_LEGEND = 10


def fan(
    ax: Axes | None,
    summary: pd.DataFrame,
    ode: Mapping[str, Any],
    shown: Sequence[str],
    time_unit: str,
    state_unit: str,
) -> Axes:
    """The mean and the 5–95% range of some states, over the solution without noise."""
    ax = axes(ax)
    named = set()
    for state in shown:
        rows, colour = summary[summary["state"] == state], state_colour(state, list(ode))
        name = state.partition("[")[0] + "[·]" if "[" in state and len(shown) > 1 else state
        label, marker = None if name in named else literal(name), "o" if len(rows) < 12 else None
        named.add(name)
        ax.fill_between(rows["t"], rows["q05"], rows["q95"], color=colour, alpha=0.18, linewidth=0)
        ax.plot(rows["t"], rows["mean"], color=colour, label=label, marker=marker)
        ax.plot(rows["t"], ode[state], color=colour, linestyle="--", linewidth=1)
    ax.plot([], [], color=GREY, label="mean")
    ax.fill_between([], [], [], color=GREY, alpha=0.25, linewidth=0, label="5–95% of paths")
    ax.plot([], [], color=GREY, linestyle="--", linewidth=1, label="no noise (ODE)")
    legend(ax)
    if lost := int(summary["left_out"].max()):
        ax.set_title(f"{lost:,} paths overflowed, and are left out from then on", fontsize="small")
        # A path on its way to overflow would otherwise flatten all the rest.
        bands = summary[summary["state"].isin(shown)][["q05", "q95"]].to_numpy()
        if np.isfinite(bands).any() and (span := np.nanmax(bands) - np.nanmin(bands)) > 0:
            ax.set_ylim(np.nanmin(bands) - 0.05 * span, np.nanmax(bands) + 0.05 * span)
    return _labelled(ax, shown, time_unit, state_unit)


def paths(
    ax: Axes | None,
    t: Any,
    series: Mapping[str, Any],
    states: Sequence[str],
    time_unit: str,
    state_unit: str,
) -> Axes:
    """Each state's paths, given as (paths, times)."""
    ax = axes(ax)
    for state, values in series.items():
        siblings = [label for label in series if label.partition("[")[0] == state.partition("[")[0]]
        style: dict[str, Any] = {
            "color": state_colour(state, states),
            "linestyle": DASHES[siblings.index(state) % len(DASHES)],
        }
        ax.plot(t, values.T, linewidth=0.8, alpha=max(0.3, len(values) ** -0.4), **style)
        if len(series) <= _LONGEST_LEGEND or state == siblings[0]:
            ax.plot([], [], label=literal(state), **style)
    legend(ax)
    return _labelled(ax, list(series), time_unit, state_unit)


def histogram(
    ax: Axes | None, edges: Any, density: Any, axis: str, colour: str, **style: Any
) -> Axes:
    ax = axes(ax)
    ax.stairs(density, edges, color=colour, fill=True, alpha=0.15)
    ax.stairs(density, edges, color=colour, **style)
    ax.set(xlabel=axis, ylabel="probability density")
    return ax


def joint_histogram(
    ax: Axes | None, edges: Sequence[Any], density: Any, labels: Sequence[str]
) -> Axes:
    ax = axes(ax)
    shades = LinearSegmentedColormap.from_list("density", ["white", "#56B4E9", "#00304D"])
    mesh = ax.pcolormesh(*edges, density.T, cmap=shades, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="probability density")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax


def _labelled(ax: Axes, shown: Sequence[str], time_unit: str, state_unit: str) -> Axes:
    vertical = quantity(shown[0], state_unit) if len(shown) == 1 else literal(state_unit or "state")
    ax.set(xlabel=quantity("time", time_unit), ylabel=vertical)
    ax.margins(x=0)
    return ax
