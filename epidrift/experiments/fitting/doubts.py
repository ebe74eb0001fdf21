"""Reasons to distrust a fit, each as a sentence with its remedy."""

import math
from collections.abc import Iterator

import pandas as pd
from scipy.stats import binom, norm

from epidrift.errors import listing
from epidrift.experiments.fitting.filtering.likelihood import NOTABLE
from epidrift.experiments.fitting.filtering.predictions import covered
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.optimisation.search import MultiStart
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.models.model import Model
from epidrift.models.structure.properties import conserved_totals
from epidrift.reports.tables import cell

ON_BOUND, REACHES_BOUND = "on its bound", "interval reaches a bound"
_SIGNIFICANCE = 0.005
_MOST_GAINED = 0.01  # of a population


def of_predictions(predictions: pd.DataFrame) -> Iterator[str]:
    for name, rows in predictions.dropna(subset="observed").groupby("series", sort=False):
        count, missed = len(rows), int((~covered(rows)).sum())
        if binom.sf(missed - 1, count, 0.05) < _SIGNIFICANCE:
            yield (
                f"The model misses {name!r}: {missed} of {count} values lie outside their 95% "
                "range. Allow more noise, or change the model."
            )
        errors = norm.ppf(rows["rank"].to_numpy())
        correlation = errors[1:] @ errors[:-1] / (errors @ errors)
        if correlation * math.sqrt(count) > norm.isf(_SIGNIFICANCE):
            yield (
                f"The errors in {name!r} are autocorrelated, with a correlation of "
                f"{correlation:.2f} from one to the next, so the intervals are too narrow. Let a "
                "rate change over time, or add noise to the model."
            )


def of_estimates(table: pd.DataFrame) -> Iterator[str]:
    for label, estimate in table.loc[table["note"] == ON_BOUND, "estimate"].items():
        yield f"The estimate of {label}, {cell(estimate)}, lies on its bound. Widen the bounds."
    if len(open_ended := table.index[table["note"] == REACHES_BOUND]):
        yield (
            f"The interval reaches a bound for {listing(open_ended)}, so the bound sets that end, "
            "and not the data."
        )


def of_search(search: MultiStart, rise: float) -> Iterator[str]:
    if others := [
        h for h, agrees in zip(search.heights, search.agreeing, strict=True) if not agrees
    ]:
        heights = listing(f"{h:.1f}" if math.isfinite(h) else "none (collapsed)" for h in others)
        yield (
            f"The starts disagree: {len(others)} of {len(search.heights)} ended elsewhere, at the "
            f"log-likelihood {heights}. There may be several maxima, or a ridge. Try more starts."
        )
    if rise > NOTABLE or not search.maximum.settled:
        yield (
            "The search did not settle, so the estimates may be off the maximum. Try more "
            "particles, narrower bounds or fewer unknowns."
        )


def of_totals(state_space: StateSpaceModel, fitted: Model) -> Iterator[str]:
    """A start that is estimated alone adds to the population, or takes from it."""
    sde = state_space.model.sde
    starts = {each.place: each.label for each in state_space.unknowns if each.initial}
    for total in conserved_totals(sde.equations) if starts else ():
        members = sde.equations.states_in([total])
        moved = [starts[state] for state in sorted(members & starts.keys())]
        evaluate = sde.equations.evaluator([total])
        before = evaluate(0, sde.with_values(fitted.sde.values).start, fitted.sde.values)[0]
        after = evaluate(0, fitted.sde.start, fitted.sde.values)[0]
        largest = max(members, key=lambda state: abs(sde.start[state]))
        if moved and largest not in starts and abs(after - before) > _MOST_GAINED * abs(before) > 0:
            yield (
                f"Estimating {listing(moved)} takes the population from {cell(before)} to "
                f"{cell(after)}. To keep it, let the starts follow a parameter, as in "
                "initial={'S': lambda p: p.N - p.I0, 'I': lambda p: p.I0}, and estimate that."
            )
            return


def of_rounding(state_space: StateSpaceModel) -> Iterator[str]:
    counted = state_space.model.sde.equations.counted if state_space.solver.whole else ()
    if starts := [u.label for u in state_space.unknowns if u.initial and u.place in counted]:
        yield (
            f"Each particle rounds {listing(starts)} to whole individuals, so the likelihood moves "
            "in steps there. Read that estimate and its interval to the nearest one."
        )


def of_step(state_space: StateSpaceModel, fitted: Model) -> Iterator[str]:
    check = state_space.step_check(fitted, state_space.dt)
    if check and check.bias and check.bias.low > 2 * DEFAULT_ERROR:
        yield f"The step biases the estimates. {check.doubt.replace(', or leave out dt', '')}"
