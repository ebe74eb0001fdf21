"""The result of `linear_noise`."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from epidrift.errors import EpidriftError, warn
from epidrift.experiments.distributions.laws import Law, Marginal
from epidrift.experiments.distributions.quantities import Quantity
from epidrift.experiments.distributions.results.figures import density_figure, paths_at
from epidrift.experiments.dynamics.arrays import replaced
from epidrift.experiments.ensembles.results.headlines import leading_series
from epidrift.experiments.ensembles.statistics.series import Selection, components, shown_names
from epidrift.experiments.result import Result, model_section
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model, revised
from epidrift.models.tracing.shapes import finite_array
from epidrift.notes import Note, worded
from epidrift.reports.page import Page, Section, Tone, remarks
from epidrift.reports.tables import cell, readable
from epidrift.spelling import argument

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NORMAL_SCORES = np.linspace(-5, 5, 1001)
_RELAXATIONS = 3  # of the slowest mode. Paths then have all but 0.25% of their variance.
_FREQUENCIES = 400
_BEYOND_THE_MODES = 10  # the factor by which a spectrum is drawn past their frequencies


class Modes(NamedTuple):
    """The fluctuations as dξ = triangle ξ dt + noise dW. Those of the states are basis @ ξ."""

    triangle: Array
    noise: Array
    basis: Array

    def covariance(self) -> Array:
        """That of the states, from the Lyapunov equation."""
        forcing = self.noise @ self.noise.T
        own = linalg.solve_continuous_lyapunov(self.triangle, -forcing) if forcing.size else forcing
        found = self.basis @ own @ self.basis.T
        return np.asarray(found + found.T) / 2

    def spectrum(self, weights: Array, frequency: float) -> float:
        """The one-sided power spectral density of a weighted sum of the states."""
        shifted = 2j * np.pi * frequency * np.eye(len(self.triangle)) - self.triangle
        response = np.linalg.solve(shifted.T, weights @ self.basis) @ self.noise
        return float(2 * (np.abs(response) ** 2).sum())


class LinearNoise(Result):
    """A normal approximation to the distribution of the states.

    Attributes:
        mean, sd: By state.
        covariance: A DataFrame, by state in both directions.
        table: The means and the sds, with the total of each array.
        notes: What to know about it.
    """

    def __init__(
        self,
        model: Model,
        t: float | None,
        states: list[int],
        mean: Array,
        covariance: Array,
        modes: Modes | None,
        notes: Sequence[Note],
        doubts: Sequence[Note],
    ) -> None:
        self._model, self._t, self._states, self._modes = model, t, states, modes
        self._names = names = [model.states[state] for state in states]
        self.mean = pd.Series(mean, names, name="mean")
        self.sd = pd.Series(np.sqrt(covariance.diagonal().clip(0)), names, name="sd")
        self.covariance = pd.DataFrame(covariance, names, names)
        rows = [(heading, *self._moments(name)) for heading, name in shown_names(names).items()]
        self.table = pd.DataFrame(rows, columns=["state", "mean", "sd"])
        self._notes, self._is_doubtful = [*notes, *doubts], bool(doubts)
        self.notes = worded(self._notes)
        if doubts:
            warn(*doubts)

    def spectrum(self, state: Selection, frequencies: Any) -> Any:
        """The power spectral density of a state's fluctuations about the equilibrium.

        Use it to find the period of the waves that noise keeps up.

        Frequencies are in cycles per unit of time. The density is one-sided, as that of
        `scipy.signal.welch` is, so its integral from 0 to infinity is the variance.

        Example:
            >>> print(f"{ed.linear_noise(ed.catalog['ou']).spectrum('X', 0):.2f}")  # 2σ² / θ²
            0.50
        """
        if self._modes is None:
            raise EpidriftError(f"A spectrum is that of an equilibrium. Leave out {argument('t')}.")
        density = functools.partial(self._modes.spectrum, self._weights(state))
        return np.vectorize(density, [float])(finite_array("frequencies", frequencies))[()]

    def plot(self, state: Selection | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """The normal density of a state, over a histogram of simulated paths.

        Use it to see how good the approximation is.

        Example:
            >>> ed.linear_noise(ed.catalog["ou"]).plot("X").figure.savefig("normal.png")
        """
        name = self._leading if state is None else state
        (mean, sd), quantity = self._moments(name), Quantity(self._model, name)
        values, places = np.unique(mean + sd * _NORMAL_SCORES, return_inverse=True)
        masses = np.bincount(places, np.exp(-(_NORMAL_SCORES**2) / 2))
        normal = Marginal(values, masses / masses.sum(), len(values))
        paths = self._paths.marginal(quantity) if self._paths else None
        return density_figure(ax, quantity, normal, "linear noise", paths)

    @functools.cached_property
    def _paths(self) -> Law | None:
        """Paths of the diffusion: from the model's start, or from the equilibrium until mixed."""
        model = self._model
        if self._modes is not None:
            slowest = np.abs(self._modes.triangle.diagonal()).min(initial=np.inf)
            start = replaced(model.sde.start, self._states, self.mean.to_numpy())
            model = revised(model, replace(model.sde, start=start))
            return paths_at(model, model.t_start + _RELAXATIONS / slowest)
        return paths_at(model, self._t or 0.0)

    @property
    def _leading(self) -> str:
        names = list(shown_names(self._names).values())
        return [*leading_series(self._model.infected, names), *names][0]

    def _weights(self, state: Selection) -> Array:
        return np.bincount(components(self._names, state), minlength=len(self._names))

    def _moments(self, state: Selection) -> tuple[float, float]:
        weights = self._weights(state)
        variance = weights @ self.covariance.to_numpy() @ weights
        return float(weights @ self.mean.to_numpy()), float(np.sqrt(max(variance, 0)))

    def _spectrum_section(self, name: str, modes: Modes) -> Section:
        from epidrift.reports.figures import canvas, distributions

        model, speeds = self._model, np.abs(linalg.eigvals(modes.triangle)) / (2 * np.pi)
        ends = speeds.min() / _BEYOND_THE_MODES, speeds.max() * _BEYOND_THE_MODES
        frequencies = np.geomspace(*ends, _FREQUENCIES)
        power = self.spectrum(name, frequencies)
        text = f"The spectrum of {name} has no peak."
        if peak := power.argmax():
            period = f"{1 / frequencies[peak]:.3g} {model.time_unit}".strip()
            text = f"The spectrum of {name} peaks at a period of about {period}."
        colour = canvas.state_colour(name, model.states)
        figure = functools.partial(
            distributions.spectrum, None, frequencies, power, name, model.time_unit, colour
        )
        return Section("Spectrum", [text], figures=[figure], brief=True)

    def _page(self) -> Page:
        model, name = self._model, self._leading
        when = "the equilibrium" if self._t is None else model.calendar.label(self._t)
        mean, sd = self._moments(name)
        sections = [
            Section("", figures=[self.plot], brief=True),
            Section("", table=readable(self.table), brief=True),
            *([self._spectrum_section(name, self._modes)] if self._modes and sd else []),
            *remarks("Notes", self._notes),
            model_section(model),
            self._reproduction("linear_noise", model, {"t": self._t}),
        ]
        verdict = f"At {when}, {name} has the mean {cell(mean)} and the sd {cell(sd)}."
        tone: Tone = "unsure" if self._is_doubtful else "plain"
        return Page(f"Linear noise approximation of {model.name}", verdict, sections, tone)

    def _data(self) -> dict[str, Any]:
        covariance = self.covariance.to_dict()
        found = {"table": self.table, "covariance": covariance, "notes": self.notes}
        return {"model": self._model.name, "t": self._t, **found}
