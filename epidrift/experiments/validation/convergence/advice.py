"""The cheapest solver and step for an error that the user accepts."""

import math
from dataclasses import dataclass

import pandas as pd

from epidrift.errors import EpidriftError
from epidrift.experiments.validation.convergence.orders import FAILURES
from epidrift.spelling import argument


@dataclass(frozen=True, repr=False)
class Recommendation:
    """A solver and a step, with the error and the time to expect.

    `error` is the measured one plus two standard errors, unless the step is `extrapolated`.
    """

    solver: str
    dt: float
    error: float
    seconds: float
    extrapolated: bool

    def __repr__(self) -> str:
        basis = "extrapolated from its order" if self.extrapolated else "measured"
        return (
            f"Use {self.solver} with dt = {self.dt:.3g}: an error of at most {self.error:.2g} in "
            f"{self.seconds:.2g} s ({basis})."
        )


def recommend(target: float, points: pd.DataFrame, orders: pd.DataFrame) -> Recommendation:
    """The quickest measured solver and step whose error is within the target.

    If there is none, each solver's shortest step is extrapolated by its order. `points` has the
    `error`, `error_se` and `seconds` of each solver at each step.
    """
    sound = orders[~orders["verdict"].isin(FAILURES)]
    points = points[points["solver"].isin(sound.index) & (points["left_out"] == 0)]
    bounds = points.assign(bound=points["error"] + 2 * points["error_se"])
    options = [
        Recommendation(row.solver, row.dt, row.bound, row.seconds, False)
        for row in bounds[bounds["bound"] <= target].itertuples()
    ]
    for row in [] if options else bounds.groupby("solver").tail(1).itertuples():
        order = min(sound.loc[row.solver, ["strong", "expected"]])
        if order > 0 and math.isfinite(row.bound):
            shrink = (target / row.bound) ** (1 / order)
            options.append(
                Recommendation(row.solver, row.dt * shrink, target, row.seconds / shrink, True)
            )
    if not options:
        raise EpidriftError(
            "No solver was seen to converge, so none can be recommended for "
            f"{argument('error', target, 'g')}. Use smaller steps, more paths or other solvers."
        )
    return min(options, key=lambda option: option.seconds)
