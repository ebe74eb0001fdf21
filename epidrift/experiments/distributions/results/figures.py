"""A density over a histogram of paths, and the paths for it."""

import contextlib
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from epidrift.errors import EpidriftError
from epidrift.experiments.distributions.laws import Law, Marginal
from epidrift.experiments.distributions.quantities import Quantity
from epidrift.experiments.distributions.questions import EXTINCTION, LongRun
from epidrift.experiments.distributions.simulation.paths import Sampler
from epidrift.experiments.dynamics.timescale import fastest_rate
from epidrift.models.model import Model, revised
from epidrift.models.sde import Draws
from epidrift.models.structure.recurrence import recurrence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATHS, _SEED = 4000, 0
_LONGEST = 2000  # in the model's fastest time scales. Longer paths are not worth a picture.


def paths_at(
    model: Model, t: float, are_whole: bool = False, surviving: Quantity | None = None
) -> Law | None:
    """Simulated paths to draw behind a density, if they are cheap to have."""
    watch = (surviving, EXTINCTION) if surviving else None
    sampler = Sampler(_PATHS, _SEED, None if are_whole else "auto", watch)
    with contextlib.suppress(EpidriftError):
        if t > model.t_start and (t - model.t_start) * fastest_rate(model, t) <= _LONGEST:
            paths = sampler.run(model, np.array([t])).law(np.array([0]))
            return paths if len(paths.weights) else None
    return None


def paths_from(question: LongRun, law: Law, are_whole: bool) -> Law | None:
    """Paths that start from a long-run law, after the model's own span. They show that it stays."""
    model, sde = question.model, question.model.sde
    late = recurrence(sde.equations, sde.values)
    begin = max(late.since if late else 0, model.t_start)
    end, chances = begin + model.t_end - model.t_start, law.weights / law.weights.sum()
    drawn = np.random.default_rng(_SEED).choice(law.x, _PATHS, p=chances, axis=1)
    draws = Draws(np.where(np.isnan(drawn), sde.start[:, None], drawn), {})
    model = revised(model, replace(sde, t_start=begin, draws=draws), t_end=end)
    return paths_at(model, end, are_whole, question.surviving)


def density_figure(
    ax: "Axes | None", quantity: Quantity, law: Marginal | None, name: str, paths: Marginal | None
) -> "Axes":
    """The curve of a `law` with this `name`, over a histogram of `paths`. One may be None."""
    from epidrift.reports.figures import canvas, distributions

    model, main = quantity.model, law or paths
    assert main
    edges, _ = main.histogram()
    unit = model.state_unit if quantity.places == quantity.states else ""
    return distributions.density(
        ax,
        (edges, law.density_between(edges)) if law else None,
        name,
        (edges, paths.density_between(edges)) if paths else None,
        canvas.quantity(quantity.name, unit),
        canvas.state_colour(quantity.name, model.states),
    )
