"""Figures of rates that were read off reported counts."""

import pandas as pd
from matplotlib.axes import Axes

from epidrift.reports.figures.canvas import BLACK, GREEN, GREY, VERMILION, axes, date_axis, legend

_COLOURS = (VERMILION, GREEN, BLACK)


def daily_rates(ax: Axes | None, rates: pd.DataFrame, means: pd.Series) -> Axes:
    """The three rates by date, each with its mean."""
    ax = axes(ax)
    for (name, rate), colour in zip(rates.items(), _COLOURS, strict=True):
        label = "transmission × population" if name == "transmission" else name
        ax.plot(rate.where(rate > 0), color=colour, linewidth=1.1, marker=".", ms=2, label=label)
        if means[name] > 0:
            ax.axhline(means[name], color=colour, linestyle="--", linewidth=1)
    ax.plot([], [], color=GREY, linestyle="--", linewidth=1, label="mean")
    return _finished(ax, "rate (per day), where above zero", rates)


def counts_against_model(ax: Axes | None, reported: pd.DataFrame, modelled: pd.DataFrame) -> Axes:
    """The reported counts, and those of the model with the mean rates."""
    ax = axes(ax)
    for (name, counts), colour in zip(reported.items(), _COLOURS, strict=True):
        ax.plot(
            counts.where(counts > 0), ".", color=colour, markersize=3, label=f"{name}, reported"
        )
        ax.plot(modelled[name].where(modelled[name] > 0), color=colour, linestyle="--", linewidth=1)
    ax.plot([], [], color=GREY, linestyle="--", linewidth=1, label="with the mean rates")
    return _finished(ax, "cumulative count", reported)


def _finished(ax: Axes, label: str, values: pd.DataFrame) -> Axes:
    ax.set(ylabel=label, yscale="log" if (values > 0).any(axis=None) else "linear")
    date_axis(ax)
    legend(ax)
    return ax
