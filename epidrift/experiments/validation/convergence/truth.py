"""The means from the Fokker–Planck equation, against those of the solution that is the standard.

Errors are measured from that solution on the same noise, which takes most of the sampling error out
of them. They are the true errors only if it solves the right process. The equation can tell, since
it shares nothing with a stepper.
"""

import math
import warnings

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError
from epidrift.experiments.distributions import distribution
from epidrift.experiments.distributions.laws import UnfitError
from epidrift.experiments.validation.convergence.measurement import Measurement
from epidrift.experiments.validation.convergence.sums import jackknife_error
from epidrift.notes import Note, Wording, note

_STANDARD_ERRORS = 4  # Chance exceeds so many once in 16,000 times.
_OWN_ERRORS = 3
"""At order 1/2, a solution's error is 2.4 times its change from twice the step."""


@note
def no_true_means(reason: str) -> Wording:
    return f"The means were not checked by the Fokker–Planck equation, since {reason}."


@np.errstate(all="ignore")
def true_means(measurement: Measurement, t_end: float) -> tuple[pd.DataFrame | None, list[Note]]:
    """By state, the true mean at the end and whether the standard `agrees`. Or else, why not."""
    model = measurement.first.model
    try:
        with warnings.catch_warnings(action="ignore"):  # A mean that is unknown is left out.
            found = distribution(model, t_end, method="fokker-planck")
    except EpidriftError as refusal:
        if not isinstance(refusal.__context__, UnfitError):
            raise
        return None, [no_true_means(str(refusal.__context__))]

    values, last = measurement.limit_values, np.full(len(model.states), -1)
    means, replicates = values.at(last)
    standard = pd.DataFrame(
        {
            "simulated_mean": means,
            "simulated_se": jackknife_error(replicates),
            "step_error": np.abs(measurement.limit_sums.weak.at(last)[0]),
        },
        pd.Index(model.states, name="state"),
    )
    table = found.table.set_index("state").dropna(subset="mean").join(standard, how="inner")
    # Paths that have missed a heavy tail understate their own error.
    table["simulated_se"] = np.fmax(
        table["simulated_se"], table["sd"] / math.sqrt(values.counts.sum())
    )
    margin = table["mean_error"] + _STANDARD_ERRORS * table["simulated_se"]
    margin += _OWN_ERRORS * table["step_error"]
    table["agrees"] = (table["simulated_mean"] - table["mean"]).abs() <= margin
    return table[["mean", "mean_error", "simulated_mean", "simulated_se", "agrees"]], []
