"""The figure of a posterior: each parameter's density beside its chains."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from epidrift.reports.canvas import BLUE, GREY, PALETTE, legend, literal, panels

_MOST_POINTS = 500


def chains_and_densities(draws: Any, prior: Any, names: Sequence[str]) -> Axes:
    """From draws as (chains, draws, parameters), and the prior's evenly spaced quantiles."""
    made = panels(2 * len(names))
    made[0].figure.set_size_inches(10, 2 * len(names) + 0.4)  # type: ignore[union-attr]
    steps = np.arange(0, draws.shape[1], max(1, draws.shape[1] // _MOST_POINTS))
    for place, (name, left, right) in enumerate(zip(names, made[::2], made[1::2], strict=True)):
        own = draws[..., place]
        edges = np.histogram_bin_edges(own, 40, tuple(np.quantile(own, [0.001, 0.999])))
        left.hist(own.ravel(), list(edges), density=True, color=BLUE, alpha=0.6, label="posterior")
        below = np.interp(edges, prior[:, place], np.linspace(0, 1, len(prior)))
        middles = (edges[1:] + edges[:-1]) / 2
        left.plot(middles, np.diff(below) / np.diff(edges), color=GREY, label="prior")
        left.set(xlabel=literal(name), yticks=[], ylabel="density")
        for number, chain in enumerate(own):
            colour = PALETTE[number % len(PALETTE)]
            right.plot(steps, chain[steps], color=colour, linewidth=0.5, alpha=0.7)
        right.set(xlabel="draw, with a colour for each chain", ylabel=literal(name))
    legend(made[0])
    return made[0]
