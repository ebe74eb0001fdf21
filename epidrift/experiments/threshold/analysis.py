"""From a model and its infected states to a threshold."""

from dataclasses import replace

from epidrift.errors import EpidriftError, whole_number
from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.settings import choose_seed
from epidrift.experiments.threshold.eventful import Eventful, bearing_events
from epidrift.experiments.threshold.findings import Findings
from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.experiments.threshold.reproduction.roles import Roles
from epidrift.experiments.threshold.reproduction.terms import NewInfections
from epidrift.experiments.threshold.result import Threshold
from epidrift.models.expressions.functions import exact
from epidrift.models.expressions.sums import terms_in, writing_out
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Numbers
from epidrift.models.expressions.walk import substitution
from epidrift.models.model import Model, require_model, revised
from epidrift.progress import announced

_MOST_STATES = 2000
_MOST_OPENED = 1000  # terms


@announced("threshold")
def threshold(
    model: Model,
    *,
    infected: series.Selection,
    new_infections: NewInfections | None = None,
    seed: int | None = None,
    paths: int | None = None,
) -> Threshold:
    """R0, and whether a small infection grows or dies out under the model's noise.

    Use it to learn whether a disease can invade. Noise can stop one whose R0 is above 1.

    Args:
        infected: Every state that carries infection, such as ["E", "I"]. The name of an array
            covers its components.
        new_infections: What R0 counts as new, where that is a convention: terms as `.terms` prints
            them, transitions such as "S→E", or a function of (t, x, p) that returns a dictionary
            of rates by infected state.
        seed: Without one, a fresh seed is drawn and recorded.
        paths: For a growth rate that has to be simulated. By default 256, or fewer long ones.

    Example:
        >>> found = ed.threshold(ed.catalog["sir-vital"].with_parameters(beta=2.1), infected="I")
        >>> print(f"{found.r0:.2f}, {found.growth_rate:.3f}, {found.verdict}")
        1.05, -0.025, extinction
    """
    require_model(model)
    if not isinstance(infected, str | list | tuple):
        raise EpidriftError(
            f"infected must be a name or a list of names, as in ['E', 'I'], not {infected!r}."
        )
    places = tuple(sorted(set(series.components(model.states, infected))))
    seed = choose_seed(seed)
    paths = None if paths is None else whole_number("paths", paths, least=16, most=2**14)
    if len(model.states) > _MOST_STATES:
        raise EpidriftError(
            f"threshold takes up to {_MOST_STATES:,} states, and {model.name!r} has "
            f"{len(model.states):,}. Merge some patches, or simulate a small infection."
        )
    plain = _from_zero(_with_short_sums_opened(model))
    events = bearing_events(plain.sde.equations, places) if plain.sde.equations.events else ()
    if plain.sde.equations.events:
        plain = revised(
            plain, replace(plain.sde, equations=replace(plain.sde.equations, events=()))
        )
    infection = Infection(plain, places)
    infection.require_closed(infected)
    given = Roles(infection), new_infections, paths, seed
    options = {"infected": infected, "new_infections": new_infections, "paths": paths, "seed": seed}
    return Threshold(model, Eventful(*given, events) if events else Findings(*given), options)


def _with_short_sums_opened(model: Model) -> Model:
    """Each term then has its own role, and its own row in the table."""
    sde = model.sde
    if not 0 < terms_in(sde.equations.formulas) <= _MOST_OPENED:
        return model
    return revised(model, sde.rewritten(writing_out(), sde.equations.parameters, sde.values))


def _from_zero(model: Model) -> Model:
    """With its time counted from its start."""
    if not (shift := exact(model.t_start)):
        return model
    sde = model.sde
    sde = replace(sde, start_formulas={}).rewritten(
        substitution({TIME: TIME + shift}),
        sde.equations.parameters,
        sde.values,
        t_start=0.0,
    )
    events = tuple(
        rule._replace(
            at=tuple(
                Numbers(at.data - model.t_start) if isinstance(at, Numbers) else at - shift
                for at in rule.at
            )
        )
        for rule in sde.equations.events
    )
    sde = replace(sde, equations=replace(sde.equations, events=events))
    return revised(model, sde, t_end=model.t_end - model.t_start)
