"""Figures of a model against data: the fit, the filter's health, forecasts and hidden states."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from epidrift.reports.figures.canvas import (
    ABOVE,
    BLACK,
    BLUE,
    GREY,
    VERMILION,
    axes,
    date_axis,
    legend,
    literal,
    quantity,
)

_MANY = 60  # points, from which on they are drawn smaller


def data_against_model(ax: Axes | None, rows: pd.DataFrame, name: object, time_unit: str) -> Axes:
    """One series of data against its one-step predictions, and against the model left alone."""
    ax, at = axes(ax), rows.index
    label = "model alone, with 95% range"
    ax.fill_between(
        at, rows["free_low"], rows["free_high"], color=GREY, alpha=0.2, linewidth=0, label=label
    )
    ax.plot(at, rows["free_median"], color=GREY, linestyle="--", linewidth=1)
    width, label = min(5.0, 200 / len(rows)), "predicted from earlier data"
    ax.vlines(at, rows["low"], rows["high"], color=BLUE, alpha=0.4, linewidth=width, label=label)
    ax.plot(at, rows["median"], "_", color=BLUE, markersize=width + 3)
    missed = rows["observed"].notna() & ~rows["observed"].between(rows["low"], rows["high"])
    _points(ax, rows["observed"].mask(missed), BLACK, "data")
    _points(
        ax, rows["observed"].where(missed), VERMILION, "data outside the prediction", marker="D"
    )
    # Left alone, a noisy model can range so widely that the data would lie flat.
    shown = rows[["observed", "low", "high"]]
    low, high = shown.min(axis=None), shown.max(axis=None)
    if rows["free_high"].max() - rows["free_low"].min() > 2 * (high - low) > 0:
        ax.set_ylim(low - 0.05 * (high - low), high + 0.3 * (high - low))
    return _finished(ax, at, name, time_unit)


def filter_health(values: pd.Series, particles: int | None, time_unit: str) -> Axes:
    """Where the data surprised the model: by the likelihood, or by how few `particles` count."""
    ax = axes()
    ax.plot(values, color=BLUE, marker=".", linewidth=1)
    _time_axis(ax, values.index, time_unit)
    ax.set_ylabel("log-likelihood of the row")
    if particles:
        ax.set(ylabel="effective particles", yscale="log", ylim=(1, 1.5 * particles))
    return ax


def fan_chart(
    ax: Axes | None,
    past: pd.Series,
    fan: pd.DataFrame,
    final: pd.DataFrame,
    name: object,
    time_unit: str,
) -> Axes:
    """A forecast's median and ranges, after the data and the nowcast of any `final` counts."""
    ax = axes(ax)
    _fan(ax, fan)
    if len(final):
        style: dict[str, Any] = {"color": BLUE, "label": "nowcast, with 95% range"}
        ax.vlines(final.index, final["q2.5"], final["q97.5"], **style)
        ax.plot(final["median"], "o", color=BLUE, markerfacecolor="white", markersize=4)
    _points(ax, past, BLACK, "fitted data")
    _points(ax, fan["observed"], VERMILION, "held-out data", marker="D", among=len(past))
    ax.axvline(past.index[-1], color=GREY, linestyle=":", linewidth=1)
    return _finished(ax, fan.index, name, time_unit)


def past_forecasts(
    ax: Axes | None, data: pd.Series, fans: Sequence[pd.DataFrame], name: object, time_unit: str
) -> Axes:
    """The fans of a backtest over the data that they tried to predict."""
    ax = axes(ax)
    for number, fan in enumerate(fans):
        _fan(ax, fan, labelled=not number)
    _points(ax, data, BLACK, "data")
    if ax.get_ylim()[1] > 2 * data.max() > 0 <= data.min():
        ax.set_ylim(-0.05 * data.max(), 2 * data.max())
    return _finished(ax, data.index, name, time_unit)


def hidden_state(
    ax: Axes | None, filtered: pd.DataFrame, smoothed: pd.DataFrame, name: object, time_unit: str
) -> Axes:
    """A state's smoothed distribution as a fan, and its filtered one as lines."""
    ax = axes(ax)
    _fan(ax, smoothed, "given all the data: ")
    limits = ax.get_ylim()  # Before the first rows, the filtered range may be far wider.
    style: dict[str, Any] = {"color": VERMILION, "linewidth": 0.8}
    ax.plot(filtered["median"], label="given the data so far", **style)
    ax.plot(filtered[["q2.5", "q97.5"]], linestyle=":", **style)
    reach = (limits[1] - limits[0]) / 4
    ax.set_ylim(*np.clip(ax.get_ylim(), limits[0] - reach, limits[1] + reach))
    return _finished(ax, smoothed.index, name, time_unit)


def _fan(ax: Axes, fan: pd.DataFrame, prefix: str = "", labelled: bool = True) -> None:
    """A median with its 50% and 95% ranges. At a single time they are bars."""
    for low, high, alpha, label in (("q2.5", "q97.5", 0.18, "95%"), ("q25", "q75", 0.35, "50%")):
        style: dict[str, Any] = {
            "color": BLUE,
            "alpha": alpha,
            "label": f"{label} range" if labelled else "",
        }
        if len(fan) > 1:
            ax.fill_between(fan.index, fan[low], fan[high], linewidth=0, **style)
        else:
            ax.vlines(fan.index, fan[low], fan[high], linewidth=8, **style)
    marker = "_" if len(fan) == 1 else ""
    ax.plot(fan["median"], color=BLUE, marker=marker, label=f"{prefix}median" if labelled else "")


def _points(
    ax: Axes, values: pd.Series, colour: str, label: str, marker: str = "o", among: int = 0
) -> None:
    if values.notna().any():
        size = 4 if max(len(values), among) < _MANY else 2.5
        ax.plot(values, marker, color=colour, markersize=size, label=label)


def _time_axis(ax: Axes, index: pd.Index, time_unit: str) -> None:
    if isinstance(index, pd.DatetimeIndex):
        date_axis(ax)
    else:
        ax.set_xlabel(quantity("time", time_unit))


def _finished(ax: Axes, index: pd.Index, name: object, time_unit: str) -> Axes:
    _time_axis(ax, index, time_unit)
    ax.set_ylabel(literal(name))
    ax.ticklabel_format(axis="y", scilimits=(-5, 9), useOffset=False)  # The legend is there.
    legend(ax, **ABOVE)
    return ax
