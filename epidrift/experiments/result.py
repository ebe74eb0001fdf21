"""What every result can do: print, show in a notebook, and write a report."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epidrift.console import for_console
from epidrift.experiments.provenance import catalogue_command, keywords_text, versions
from epidrift.experiments.settings import moves_individuals
from epidrift.files import PathLike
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


class Result(abc.ABC):
    """The base of every result. It speaks to people in `_page`, and to programs in `_data`."""

    _command: str = ""
    """The command that made the result, where one did."""

    @abc.abstractmethod
    def _page(self) -> Page:
        """What is printed, shown in a notebook and written to a report."""

    @abc.abstractmethod
    def _data(self) -> dict[str, Any]:
        """What `--json` prints. Frames and arrays may be among the values."""

    @abc.abstractmethod
    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the main figure, on `ax` or on a new figure.

        Use it to restyle the figure, or to put it among your own.

        Example:
            >>> ax = ed.threshold(ed.catalog["sir-vital"], seed=1).plot()
            >>> ax.figure.savefig("threshold.png")
        """

    def report(self, path: PathLike) -> Path:
        """Write one self-contained HTML file.

        Use it to read a result with its figures, or to send it to someone.

        Example:
            >>> ed.threshold(ed.catalog["sir-vital"], seed=1).report("r0.html").name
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
        """The closing section: the seed, the versions, and the call that repeats the work.

        `recorded` are the versions of an earlier session. `subject` is the call's first argument.
        """
        seed = {} if options.get("seed") is None else {"Seed": str(options["seed"])}
        libraries = ", ".join(map(" ".join, (recorded or versions()).items()))
        command = self._command or (model and catalogue_command(verb, model, options))
        code = command or f"ed.{verb}({subject}, {keywords_text(options)})"
        return Section("To reproduce", facts=seed | {"Versions": libraries}, code=code)

    def _chained_reproduction(self, call: str, method: str, options: Mapping[str, Any]) -> Section:
        """The closing section of a result that came from a `method` of what `call` gives."""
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
        """The model as a solver of this name runs it: for individuals, without the diffusion."""
        facts = self.facts
        if not self.transitions:
            equations = {f"Equations ({self.calculus})": self.equations}
        elif moves_individuals(solver):
            equations = {"Transitions": self.transitions}
            facts = {key: text for key, text in facts.items() if key not in OF_THE_DIFFUSION}
        else:
            diffusion = f"Their diffusion approximation ({self.calculus})"
            equations = {"Transitions": self.transitions, diffusion: self.equations}
        return Section("The model", equations=equations, facts=facts)


def model_section(model: Model, solver: str = "") -> Section:
    """The section of a page that shows the model, as a solver of this name runs it."""
    return ModelCard.of(model).section(solver)
