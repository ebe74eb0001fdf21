"""What every result can do: print, show in a notebook, and write a report."""

import abc
import functools
import importlib.metadata
import platform
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from epidrift._version import __version__
from epidrift.console import for_console
from epidrift.files import PathLike
from epidrift.models.catalog import catalog
from epidrift.models.model import Model
from epidrift.models.printing.description import (
    CALCULUS_NAMES,
    OF_THE_DIFFUSION,
    equation_lines,
    facts,
    transition_lines,
)
from epidrift.progress import announced
from epidrift.reports.page import Page, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIBRARIES = ("numpy", "scipy", "sympy", "numba", "diffrax", "jax", "torchsde", "torch", "sdeint")
_elsewhere: dict[str, str] = {}


class Result(abc.ABC):
    """Subclasses say what they found in `_page`, and give it to programs in `_data`."""

    _command: str = ""
    """The command that made the result, where one did."""

    @abc.abstractmethod
    def _page(self) -> Page: ...

    @abc.abstractmethod
    def _data(self) -> dict[str, Any]:
        """What `--json` prints. Frames and arrays may be among the values."""

    @abc.abstractmethod
    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the main figure, on `ax` or on a new figure.

        Use it to restyle the figure, or to put it among your own.

        Example:
            >>> ax = ed.threshold(ed.catalog["sir-vital"], infected="I", seed=1).plot()
            >>> ax.figure.savefig("threshold.png")
        """

    def report(self, path: PathLike) -> Path:
        """Write one self-contained HTML file.

        Use it to read a result with its figures, or to send it to someone.

        Example:
            >>> ed.threshold(ed.catalog["sir-vital"], infected="I", seed=1).report("r0.html").name
            'r0.html'
        """
        from epidrift.reports.html import write_report

        return write_report(self._page, path)

    def _reproduction(
        self,
        verb: str,
        model: Model | None,
        options: Mapping[str, Any],
        recorded: Mapping[str, str] | None = None,
        subject: str = "model",
    ) -> Section:
        """The closing section: the seed, the versions, and the call that repeats the work."""
        given = {key: value for key, value in options.items() if value is not None}
        keywords = ", ".join(
            f"{key}={'...' if value is ... else repr(value)}" for key, value in given.items()
        )
        call = f"ed.{verb}({subject}, {keywords})"
        command = self._command or (model and _catalogue_command(verb, model, given))
        seed = {"Seed": str(given["seed"])} if "seed" in given else {}
        libraries = ", ".join(
            f"{name} {number}" for name, number in (recorded or versions()).items()
        )
        return Section("To reproduce", facts=seed | {"Versions": libraries}, code=command or call)

    def _chained_reproduction(self, call: str, method: str, options: Mapping[str, Any]) -> Section:
        """For what a method of another result gave."""
        keywords = ", ".join(f"{key}={value!r}" for key, value in options.items())
        code = self._command or f"{call}.{method}({keywords})"
        return replace(self._reproduction(method, None, options), code=code)

    @for_console
    @announced("preparing the result")
    def __repr__(self) -> str:
        from epidrift.reports.terminal import page_text

        return page_text(self._page())

    @announced("preparing the result")
    def _repr_html_(self) -> str:
        from epidrift.reports.html import page_html

        return page_html(self._page(), brief=True)


@dataclass(frozen=True)
class ModelCard:
    """What a report shows of a model. Being plain text, it can be stored."""

    calculus: str
    equations: Sequence[str]
    facts: Mapping[str, str]
    transitions: Sequence[str] = ()

    @classmethod
    def of(cls, model: Model) -> "ModelCard":
        return cls(
            CALCULUS_NAMES[model.calculus],
            equation_lines(model.sde, model.calculus, latex=True),
            facts(model.sde, model.t_end, model.time_unit, model.calendar),
            transition_lines(model.sde, latex=True),
        )

    def section(self, solver: str = "") -> Section:
        """A solver that moves whole individuals runs the transitions, and not their diffusion."""
        equations, facts = {f"Equations ({self.calculus})": self.equations}, self.facts
        if self.transitions:
            equations = {"Transitions": self.transitions}
            if solver.startswith("jumps:"):
                facts = {key: text for key, text in facts.items() if key not in OF_THE_DIFFUSION}
            else:
                equations[f"Their diffusion approximation ({self.calculus})"] = self.equations
        return Section("The model", equations=equations, facts=facts)


def model_section(model: Model, solver: str = "") -> Section:
    return ModelCard.of(model).section(solver)


def versions() -> dict[str, str]:
    """Of epidrift, Python and the numerical libraries that are loaded."""
    loaded = {name: _version(name) for name in _LIBRARIES if sys.modules.get(name)}
    return {"epidrift": __version__, "Python": platform.python_version(), **_elsewhere, **loaded}


def note_versions(found: Mapping[str, str]) -> None:
    """Of libraries that another process has loaded on behalf of this one."""
    _elsewhere.update(found)


@functools.cache
def _version(library: str) -> str:
    return getattr(sys.modules[library], "__version__", None) or importlib.metadata.version(library)


def _catalogue_command(verb: str, model: Model, options: Mapping[str, Any]) -> str:
    """The shell command for a catalogue model, if all that was changed has a flag."""
    if verb not in ("simulate", "compare", "convergence", "threshold") or model.name not in catalog:
        return ""
    original = catalog[model.name]
    if (original.sde.equations, original.calculus) != (model.sde.equations, model.calculus):
        return ""
    if original.t_start != model.t_start:
        return ""
    words = ["epidrift", verb, model.name]
    for flag, labels, old, new in (
        ("--set", model.sde.equations.parameters.labels, original.sde.values, model.sde.values),
        (
            "--initial",
            model.states,
            original.sde.with_values(model.sde.values).start,
            model.sde.start,
        ),
    ):
        for index in np.flatnonzero(old != new):
            words += [flag, f"{labels[index]}={new[index].item()!r}"]
    for key, value in options.items():
        items = value if isinstance(value, list | tuple) else [value]
        if not all(isinstance(item, str | int | float) for item in items):
            return ""
        words.append(f"--{key.replace('_', '-')}")
        if key == "new_infections":  # A term may hold commas.
            words += items
            continue
        words += (
            []
            if value is True
            else [
                ",".join(map(str, items))
                + "," * (key == "save_at" and items is value and len(items) == 1)
            ]
        )
    return shlex.join(words)
