"""Densities, the distribution function of a passage, and power spectra."""

from typing import Any

from matplotlib.axes import Axes

from epidrift.reports.figures.canvas import BLUE, axes, legend, literal, quantity

_FEW_VALUES = 40  # They are marked one by one.
Binned = tuple[Any, Any]
"""The edges of some bins, and the density in each."""


def density(
    ax: Axes | None, curve: Binned | None, name: str, paths: Binned | None, axis: str, colour: str
) -> Axes:
    """A curve with this `name`, over a histogram of `paths`."""
    ax = axes(ax)
    if paths:
        ax.stairs(paths[1], paths[0], color=colour, fill=True, alpha=0.3, label="simulated paths")
    if curve:
        edges, heights = curve
        marker = "o" if len(heights) <= _FEW_VALUES else ""
        centres = (edges[:-1] + edges[1:]) / 2
        ax.plot(centres, heights, color=colour, marker=marker, markersize=3, label=name)
    ax.set(xlabel=axis, ylabel="probability density", ylim=(0, None))
    legend(ax)
    return ax


def passage(ax: Axes | None, t: Any, chances: Any, event: str, time_unit: str) -> Axes:
    ax = axes(ax)
    ax.plot(t, chances, color=BLUE)
    ax.set(
        xlabel=quantity("time", time_unit),
        ylabel=literal(f"probability of {event} by then"),
        ylim=(0, None),
    )
    return ax


def spectrum(
    ax: Axes | None, frequencies: Any, power: Any, name: str, time_unit: str, colour: str
) -> Axes:
    ax = axes(ax)
    ax.loglog(frequencies, power, color=colour)
    ax.set(
        xlabel=quantity("frequency", f"cycles per {time_unit.removesuffix('s') or 'unit of time'}"),
        ylabel=literal(f"power spectral density of {name}"),
    )
    return ax
