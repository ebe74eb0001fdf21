"""The public call: check its arguments, and put the model in the form that the analysis takes."""

from dataclasses import replace

from sympy import Expr

from epidrift.adapters.solver import conversion_doubt
from epidrift.engine.problem import without_events
from epidrift.errors import EpidriftError, warn, whole_number
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.settings import choose_seed
from epidrift.experiments.threshold.eventful import FindingsWithEvents, bearing_events
from epidrift.experiments.threshold.findings import Findings
from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.experiments.threshold.reproduction.roles import Roles
from epidrift.experiments.threshold.reproduction.terms import NewInfections
from epidrift.experiments.threshold.result import Threshold
from epidrift.models.declaration import infected_names
from epidrift.models.expressions.functions import exact
from epidrift.models.expressions.sums import terms_in, writing_out
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Numbers
from epidrift.models.expressions.walk import substitution
from epidrift.models.model import Model, require_model, revised
from epidrift.progress import announced
from epidrift.spelling import argument

_MOST_STATES = 2000  # The analysis takes eigenvalues of dense matrices.
_MOST_TERMS_WRITTEN_OUT = 1000  # Beyond this, sums stay whole, or the algebra would be slow.
_FEWEST_PATHS, _MOST_PATHS = 16, 2**14  # Fewer give no fair error, and all travel in one batch.


@announced("threshold")
def threshold(
    model: Model,
    *,
    infected: series.Selection | None = None,
    new_infections: NewInfections | None = None,
    seed: int | None = None,
    paths: int | None = None,
) -> Threshold:
    """R0, and whether a small infection grows or dies out under the model's noise.

    Use it to learn whether a disease can invade. Noise can stop one whose R0 is above 1.

    Args:
        infected: Every state that carries infection, such as ["E", "I"]. The name of an array
            covers its components. By default they are those that the model declares.
        new_infections: What R0 counts as new, where that is a convention: terms as `.terms` prints
            them, transitions such as "S→E", or a function of (t, x, p) that returns a dictionary
            of rates by infected state.
        seed: Without one, a fresh seed is drawn and recorded.
        paths: For a growth rate that has to be simulated. By default 256, or fewer long ones.

    Example:
        >>> found = ed.threshold(ed.catalog["sir-vital"].with_parameters(beta=2.1))
        >>> print(f"{found.r0:.2f}, {found.growth_rate:.3f}, {found.verdict}")
        1.05, -0.025, extinction
    """
    require_model(model)
    names = model.infected
    if infected is not None:
        names = infected_names(model.sde.equations.states, infected)
    if not names:
        raise EpidriftError(
            f"{model.name!r} does not say which states carry infection. Declare them once, as in "
            f"Model(…, infected=['E', 'I']), or give {argument('infected', ['E', 'I'])} here."
        )
    infected = names[0] if len(names) == 1 else list(names)
    places = tuple(sorted(set(series.components(model.states, infected))))
    seed = choose_seed(seed)
    if paths is not None:
        paths = whole_number("paths", paths, least=_FEWEST_PATHS, most=_MOST_PATHS)
    if len(model.states) > _MOST_STATES:
        raise EpidriftError(
            f"threshold takes up to {_MOST_STATES:,} states, and {model.name!r} has "
            f"{len(model.states):,}. Merge some patches, or simulate a small infection."
        )

    if doubt := conversion_doubt(model.sde, "ito"):
        warn(doubt)
    prepared = _timed_from_zero(_with_even_periods(_with_short_sums_written_out(model)))
    infection = Infection(_without_events(prepared), places)
    infection.require_closed(infected)
    given = Roles(infection), new_infections, paths, seed
    events = bearing_events(prepared.sde.equations, places)
    findings = FindingsWithEvents(*given, events) if events else Findings(*given)
    options = {"infected": infected, "new_infections": new_infections, "paths": paths, "seed": seed}
    return Threshold(model, findings, options)


def _with_short_sums_written_out(model: Model) -> Model:
    """The model with its sums term by term, so that each term has its own role in R0."""
    sde = model.sde
    if not 0 < terms_in(sde.equations.formulas) <= _MOST_TERMS_WRITTEN_OUT:
        return model
    return revised(model, sde.rewritten(writing_out(), sde.equations.parameters, sde.values))


def _with_even_periods(model: Model) -> Model:
    """The model with months and years of mean length, so that its events are periodic."""
    equations = model.sde.equations
    if not any(rule.calendar for rule in equations.events):
        return model
    events = tuple(rule._replace(calendar=None) for rule in equations.events)
    return revised(model, replace(model.sde, equations=replace(equations, events=events)))


def _timed_from_zero(model: Model) -> Model:
    """The same process, with its time counted from its start."""
    if not model.t_start:
        return model
    shift = exact(model.t_start)

    def earlier(at: Expr) -> Expr:
        return Numbers(at.data - model.t_start) if isinstance(at, Numbers) else at - shift

    sde = replace(model.sde, start_formulas={})
    later = substitution({TIME: TIME + shift})
    sde = sde.rewritten(later, sde.equations.parameters, sde.values, t_start=0.0)
    events = tuple(rule._replace(at=tuple(map(earlier, rule.at))) for rule in sde.equations.events)
    sde = replace(sde, equations=replace(sde.equations, events=events))
    return revised(model, sde, t_end=model.t_end - model.t_start)


def _without_events(model: Model) -> Model:
    if not model.sde.equations.events:
        return model
    return revised(model, replace(model.sde, equations=without_events(model.sde.equations)))
