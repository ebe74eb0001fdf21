"""Figures of many paths: fans, the paths themselves, and densities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from epidrift.reports.figures.canvas import (
    ABOVE,
    DASHES,
    GREY,
    axes,
    date_axis,
    legend,
    literal,
    quantity,
    state_colour,
)

_LONGEST_LEGEND = 10
_FEW_TIMES = 12  # Fewer are marked, since the line between them is only a guide.


@dataclass(frozen=True)
class Look:
    """How states are drawn: their units, and the user's own label and colour, if any.

    `names` are all the states that could be shown, which fixes their colours.
    """

    names: Sequence[str]
    time_unit: str
    unit: str
    label: str | None = None
    color: Any = None

    def colour_of(self, state: str) -> Any:
        return state_colour(state, self.names) if self.color is None else self.color

    def label_of(self, state: str, alone: bool) -> str:
        if self.label is None:
            return literal(state)
        return literal(self.label if alone else f"{self.label}: {state}")


def fan(
    ax: Axes | None, summary: pd.DataFrame, ode: Mapping[str, Any], shown: Sequence[str], look: Look
) -> Axes:
    """The mean and the 5–95% range of some states, over the solution without noise."""
    ax, named = axes(ax), set()
    clock = "date" if "date" in summary else "t"
    by_state = summary.groupby("state")
    for state in shown:
        rows, colour = by_state.get_group(state), look.colour_of(state)
        name = state.partition("[")[0] + "[·]" if "[" in state and len(shown) > 1 else state
        label = None if name in named else look.label_of(name, len(shown) == 1)
        named.add(name)
        t, marker = rows[clock].to_numpy(), "o" if len(rows) < _FEW_TIMES else None
        ax.fill_between(t, rows["q05"], rows["q95"], color=colour, alpha=0.18, linewidth=0)
        ax.plot(t, rows["mean"], color=colour, label=label, marker=marker)
        if state in ode:
            ax.plot(t, ode[state], color=colour, linestyle="--", linewidth=1)
    key = [
        Line2D([], [], color=GREY, label="mean"),
        Patch(color=GREY, alpha=0.25, linewidth=0, label="5–95% of paths"),
    ]
    if ode:
        key.append(Line2D([], [], color=GREY, linestyle="--", linewidth=1, label="no noise (ODE)"))
    legend(ax, handles=[*ax.get_legend_handles_labels()[0], *key])
    if lost := int(summary["left_out"].max()):
        ax.set_title(f"{lost:,} paths overflowed, and are left out from then on", fontsize="small")
        # A path on its way to overflow would otherwise flatten all the rest.
        bands = summary[summary["state"].isin(shown)][["q05", "q95"]].to_numpy()
        if np.isfinite(bands).any() and (span := np.nanmax(bands) - np.nanmin(bands)) > 0:
            ax.set_ylim(np.nanmin(bands) - 0.05 * span, np.nanmax(bands) + 0.05 * span)
    return _labelled(ax, shown, look, clock == "date")


def some_paths(ax: Axes, t: Any, values: Any) -> None:
    """A few paths of (paths, times) over a fan, whose axis they leave as it is."""
    limits, key = ax.get_ylim(), ax.get_legend()
    style: dict[str, Any] = {"color": GREY, "linewidth": 0.6, "alpha": 0.7}
    ax.plot(t, values.T, zorder=1, **style)
    ax.set_ylim(limits)
    assert key is not None
    entry = Line2D([], [], label=f"{len(values)} of the paths", **style)
    legend(ax, handles=[*key.legend_handles[1:], entry], **ABOVE)


def paths(ax: Axes | None, t: Any, series: Mapping[str, Any], look: Look) -> Axes:
    """Each state's paths, given as (paths, times)."""
    ax = axes(ax)
    for state, values in series.items():
        siblings = [label for label in series if label.partition("[")[0] == state.partition("[")[0]]
        style = {
            "color": look.colour_of(state),
            "linestyle": DASHES[siblings.index(state) % len(DASHES)],
        }
        ax.plot(t, values.T, linewidth=0.8, alpha=max(0.3, len(values) ** -0.4), **style)
        if len(series) <= _LONGEST_LEGEND or state == siblings[0]:
            ax.plot(t[:0], [], label=look.label_of(state, len(series) == 1), **style)
    legend(ax)
    return _labelled(ax, list(series), look, t.dtype.kind == "M")


def histogram(
    ax: Axes | None, edges: Any, density: Any, axis: str, colour: str, **style: Any
) -> Axes:
    """A density as steps between its `edges`."""
    ax = axes(ax)
    ax.stairs(density, edges, color=colour, fill=True, alpha=0.15)
    if (label := style.pop("label", None)) is not None:
        style["label"] = literal(label)
    ax.stairs(density, edges, color=colour, **style)
    if label is not None:
        legend(ax)
    ax.set(xlabel=axis, ylabel="probability density")
    return ax


def joint_histogram(
    ax: Axes | None, edges: Sequence[Any], density: Any, labels: Sequence[str]
) -> Axes:
    """The density of two states, of (first's bins, second's bins), in shades of blue."""
    ax = axes(ax)
    shades = LinearSegmentedColormap.from_list("density", ["white", "#56B4E9", "#00304D"])
    mesh = ax.pcolormesh(*edges, density.T, cmap=shades, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="probability density")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax


def _labelled(ax: Axes, shown: Sequence[str], look: Look, dated: bool) -> Axes:
    """The axes, with their labels and units."""
    vertical = quantity(shown[0], look.unit) if len(shown) == 1 else literal(look.unit or "state")
    ax.set(xlabel="date" if dated else quantity("time", look.time_unit), ylabel=vertical)
    if dated:
        date_axis(ax)
    ax.margins(x=0)
    return ax
