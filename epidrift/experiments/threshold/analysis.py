"""From a model and its infected states to a threshold."""

from epidrift.errors import EpidriftError, whole_number
from epidrift.experiments.ensembles import series
from epidrift.experiments.settings import choose_seed
from epidrift.experiments.threshold.findings import Findings
from epidrift.experiments.threshold.infection import Infection
from epidrift.experiments.threshold.result import Threshold
from epidrift.experiments.threshold.roles import Roles
from epidrift.experiments.threshold.terms import NewInfections
from epidrift.models.model import Model, require_model


def threshold(
    model: Model,
    *,
    infected: series.Selection,
    new_infections: NewInfections | None = None,
    seed: int | None = None,
    paths: int | None = None,
) -> Threshold:
    """R0, and whether a small infection grows or dies out under the model's noise.

    Args:
        infected: Every state that carries infection, such as ["E", "I"]. The name of an array
            covers its components.
        new_infections: What R0 counts as new, where that is a convention: terms as `.terms` prints
            them, transitions such as "S→E", or a function of (t, x, p) that returns a dictionary
            of rates by infected state.
        seed: Without one, a fresh seed is drawn and recorded.
        paths: For a growth rate that has to be simulated. By default 256, or fewer long ones.
    """
    require_model(model)
    if not isinstance(infected, str | list | tuple):
        raise EpidriftError(
            f"infected must be a name or a list of names, as in ['E', 'I'], not {infected!r}."
        )
    infection = Infection(model, tuple(sorted(set(series.components(model.states, infected)))))
    seed = choose_seed(seed)
    paths = None if paths is None else whole_number("paths", paths, least=16, most=2**14)
    infection.require_closed(infected)
    options = {"infected": infected, "new_infections": new_infections, "paths": paths, "seed": seed}
    return Threshold(Findings(Roles(infection), new_infections, paths, seed), options)
