"""The figures of the studies that no result draws itself."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from epidrift.reports.figures import canvas
from epidrift.reports.figures.canvas import BLACK, DASHES, GREY, MARKERS, PURPLE, SKY

Drawing = Callable[..., Any]
"""It draws on the axes given as `ax`."""
# Methods and variants get colours that no compartment of these models has.
_VARIANTS = (PURPLE, SKY, canvas.ORANGE, GREY)


def panels(drawings: Mapping[str, Drawing]) -> list[Callable[[], Axes]]:
    """A titled figure for each drawing, to be drawn when it is needed."""

    def draw(title: str, drawing: Drawing) -> Axes:
        ax = canvas.axes()
        drawing(ax=ax)
        above = False
        if legend := ax.get_legend():  # In a small figure it may have to cover a line.
            legend.set_frame_on(True)
            legend.get_frame().set(alpha=0.85, linewidth=0)
            above = legend.get_bbox_to_anchor().y0 > ax.bbox.y0
        ax.set_title(title, fontsize="medium", pad=24 if above else None)
        return ax

    return [functools.partial(draw, *each) for each in drawings.items()]


def paths(t: Any, groups: Mapping[str, Any], ode: Any, state: str, **labels: Any) -> Drawing:
    """Groups of one state's paths, each as (paths, times), over the solution without noise."""

    def draw(ax: Axes) -> None:
        colours = _VARIANTS if len(groups) > 1 else [canvas.state_colour(state)]
        for index, (name, values) in enumerate(groups.items()):
            style: dict[str, Any] = {"color": colours[index], "linewidth": 0.9}
            ax.plot(t, values.T, alpha=max(0.35, len(values) ** -0.3), **style)
            ax.plot([], [], label=name, **style)
        ax.plot(t, ode, color=BLACK, linestyle="--", linewidth=1.2, label="no noise (ODE)")
        ax.set(**labels)
        ax.margins(x=0)
        ends_high = math.isclose(ode[-1], ode.max(), rel_tol=0.01)
        canvas.legend(ax, loc="upper left" if ends_high else "upper right")

    return draw


def overlay(t: Any, lines: Mapping[str, Any], ode: Any, **labels: Any) -> Drawing:
    """Lines that may coincide. Each is thinner than the last, so that all stay visible."""

    def draw(ax: Axes) -> None:
        for index, (name, values) in enumerate(lines.items()):
            width = 0.9 + 1.6 * (len(lines) - 1 - index)
            ax.plot(t, values, color=_VARIANTS[index], linewidth=width, label=name)
        ax.plot(t, ode, color=BLACK, linestyle="--", linewidth=1.2, label="no noise (ODE)")
        ax.set(**labels)
        ax.margins(x=0)
        canvas.legend(ax)

    return draw


def curves(table: pd.DataFrame, x: str, y: str, by: str, **labels: Any) -> Drawing:
    """One column against another for each group, with two standard errors where it has them."""

    def draw(ax: Axes) -> None:
        for index, (name, rows) in enumerate(table.groupby(by, sort=False)):
            errors = 2 * rows[f"{y}_se"] if f"{y}_se" in rows else None
            style: dict[str, Any] = {"marker": MARKERS[index], "linestyle": DASHES[index]}
            ax.errorbar(
                rows[x],
                rows[y],
                errors,
                color=_VARIANTS[index],
                label=name,
                fillstyle="none",
                **style,
            )
        ax.set(**({"xlabel": x, "ylabel": y} | labels))
        ticks = table[x].unique()
        ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        ax.set_xticks([], minor=True)
        canvas.legend(ax)

    return draw


def against_data(
    state: str, data: pd.Series, models: Mapping[str, pd.Series], **labels: Any
) -> Drawing:
    """One state's reported counts, and the solutions of some models."""

    def draw(ax: Axes) -> None:
        for index, (name, values) in enumerate(models.items()):
            ax.plot(values, color=_VARIANTS[index], linestyle=DASHES[index], label=name)
        ax.plot(data, "o", color=canvas.state_colour(state), markersize=3, label="reported")
        ax.set(**labels)
        canvas.legend(ax)

    return draw


def densities(groups: Mapping[str, Any], **labels: Any) -> Drawing:
    """Marginal densities on one axis. Each group is a result of `Ensemble.density`."""

    def draw(ax: Axes) -> None:
        for index, (name, found) in enumerate(groups.items()):
            colour = canvas.state_colour(name) if name in found.states else _VARIANTS[index]
            ax.stairs(found.density, found.edges[0], color=colour, fill=True, alpha=0.15)
            ax.stairs(found.density, found.edges[0], color=colour, linewidth=1.2, label=name)
        ax.set(ylabel="probability density", **labels)
        canvas.legend(ax)

    return draw
