"""Whether chains have mixed, by the diagnostics of Vehtari and others (2021) that ArviZ gives."""

import numpy as np
import pandas as pd

from epidrift.errors import listing
from epidrift.experiments.fitting.arviz import INSTALL, arviz, inference_data
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note

_MOST_R_HAT = 1.02  # a little above the 1.01 that they advise
_TAILS = (0.05, 0.95)  # ArviZ 1 would otherwise follow the user's setting of ci_prob.
_LEAST_ESS = 400  # as they advise


@note
def mixing_unchecked() -> Wording:
    return "Nothing shows that the chains have mixed: R-hat needs ArviZ.", f"Run {INSTALL}."


@note
def chains_not_mixed(r_hat: dict[str, float]) -> Wording:
    values = listing(f"{value:.2f} for {name}" for name, value in r_hat.items())
    return (
        "The chains have not mixed, so the draws may not be of the posterior: R-hat is "
        f"{values}, above {_MOST_R_HAT}.",
        "Raise warmup and draws. If they stay apart, there may be several modes.",
    )


@note
def chains_mix_slowly(ess: dict[str, float]) -> Wording:
    values = listing(f"{value:.0f} for {name}" for name, value in ess.items())
    return (
        "The chains mix slowly, so the intervals are rough: the effective draws are "
        f"{values}, below {_LEAST_ESS}.",
        "Raise draws.",
    )


def mixing_columns(values: Array) -> dict[str, Array]:
    """Rank-normalised R-hat and effective sizes of (unknowns, chains, draws). NaN without ArviZ."""
    library = arviz()
    if library is None:
        return dict.fromkeys(("r_hat", "ess_bulk", "ess_tail"), np.full(len(values), np.nan))
    data = inference_data(library, {"posterior": {"x": np.moveaxis(values, 0, -1)}})
    with np.errstate(all="ignore"):
        return {
            "r_hat": np.asarray(library.rhat(data)["x"]),
            "ess_bulk": np.asarray(library.ess(data, method="bulk")["x"]),
            "ess_tail": np.asarray(library.ess(data, method="tail", prob=_TAILS)["x"]),
        }


def mixing_notes(table: pd.DataFrame) -> list[Note]:
    """The gravest doubt about a table with those columns. A NaN there is a doubt too."""
    if arviz() is None:
        return [mixing_unchecked()]
    r_hat, ess = table["r_hat"], table[["ess_bulk", "ess_tail"]].min(axis=1)
    apart, slow = ~(r_hat <= _MOST_R_HAT), ~(ess >= _LEAST_ESS)
    if apart.any():
        return [chains_not_mixed(r_hat[apart].to_dict())]
    return [chains_mix_slowly(ess[slow].to_dict())] if slow.any() else []
