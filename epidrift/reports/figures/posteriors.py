"""The figures of a posterior: a parameter's density, and its chains."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from epidrift.reports.figures.canvas import BLUE, GREY, PALETTE, axes, legend, literal

_MOST_POINTS = 500


def density(draws: Any, prior: Any, name: str) -> Axes:
    """A histogram of draws of (chains, draws), and the prior from its even quantiles."""
    ax = axes()
    edges = np.histogram_bin_edges(draws, 40, tuple(np.quantile(draws, [0.001, 0.999])))
    ax.hist(draws.ravel(), list(edges), density=True, color=BLUE, alpha=0.6, label="posterior")
    below = np.interp(edges, prior, np.linspace(0, 1, len(prior)))
    ax.plot(
        (edges[1:] + edges[:-1]) / 2, np.diff(below) / np.diff(edges), color=GREY, label="prior"
    )
    ax.set(xlabel=literal(name), yticks=[], ylabel="density")
    legend(ax)
    return ax


def chains(draws: Any, name: str) -> Axes:
    """The trace plot of draws of (chains, draws), thinned to a few hundred points."""
    ax = axes()
    steps = np.arange(0, draws.shape[1], max(1, draws.shape[1] // _MOST_POINTS))
    for number, chain in enumerate(draws):
        ax.plot(steps, chain[steps], color=PALETTE[number % len(PALETTE)], linewidth=0.5, alpha=0.7)
    ax.set(xlabel="draw, with a colour for each chain", ylabel=literal(name))
    return ax
