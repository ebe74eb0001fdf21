"""From a model and its infected states to a threshold."""

from epidrift.errors import EpidriftError, whole_number
from epidrift.experiments.ensembles import series
from epidrift.experiments.settings import choose_seed
from epidrift.experiments.threshold.disease_free import DiseaseFree
from epidrift.experiments.threshold.findings import Findings
from epidrift.experiments.threshold.forcing import forcing_of
from epidrift.experiments.threshold.growth import growth_of
from epidrift.experiments.threshold.linearisation import linearise
from epidrift.experiments.threshold.result import Threshold
from epidrift.models.model import Model, require_model


def threshold(
    model: Model, *, infected: series.Selection, seed: int | None = None, paths: int | None = None
) -> Threshold:
    """R0, and whether a small infection grows or dies out under the model's noise.

    Args:
        infected: Every state that carries infection, such as ["E", "I"]. The name of an array
            covers its components.
        seed: Without one, a fresh seed is drawn and recorded.
        paths: For a growth rate that has to be simulated. By default 256.
    """
    require_model(model)
    if not isinstance(infected, str | list | tuple):
        raise EpidriftError(
            f"infected must be a name or a list of names, as in ['E', 'I'], not {infected!r}."
        )
    places = tuple(sorted(set(series.components(model.states, infected))))
    seed = choose_seed(seed)
    paths = 256 if paths is None else whole_number("paths", paths, least=16, most=2**14)

    free = DiseaseFree(model, linearise(model.sde.equations, places))
    free.require_closed(infected)
    forcing = forcing_of(model, free.linear)
    course = free.long_run(forcing)
    growth = growth_of(free, course, forcing, paths, seed)
    options = {"infected": infected, "paths": paths, "seed": seed}
    return Threshold(Findings(free, forcing, course, growth), options)
