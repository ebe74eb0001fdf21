"""The measurements of a convergence study, as tables."""

from typing import Any

import numpy as np
import pandas as pd

from epidrift.adapters.solver import Solver
from epidrift.experiments.validation.convergence.measurement import Measurement
from epidrift.experiments.validation.convergence.orders import Errors, judge
from epidrift.models.expressions.layout import Array


def tabulate(measurement: Measurement) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The errors by solver, step and state, and the orders by solver."""
    dts, limit = measurement.first.dts, measurement.limit_sums
    tables, orders = [], []
    for solver, record in measurement.records.items():
        strong_sums, weak_sums = map(list, zip(*record.sums, strict=True))
        strong = Errors(dts, strong_sums, limit.strong, measurement.scales, weak=False)
        weak = Errors(dts, weak_sums, limit.weak, measurement.weak_scales, weak=True)
        tables.append(_errors(measurement, solver, strong, weak))
        orders.append(_orders(measurement, solver, strong, weak))
    return pd.concat(tables, ignore_index=True), pd.DataFrame(orders).set_index("solver")


def _errors(measurement: Measurement, solver: Solver, strong: Errors, weak: Errors) -> pd.DataFrame:
    """One solver's errors, with a row for each step and observable."""
    record, labels, dts = measurement.records[solver], measurement.labels, strong.dts

    def column(values: Array, blank: Any = np.nan) -> Array:
        """(levels, observables) as one column. The user's function has no strong error."""
        padding = np.full((len(values), len(labels) - values.shape[1]), blank)
        return np.hstack([values, padding]).ravel()

    columns = {"solver": solver.name, "dt": dts.repeat(len(labels)), "state": labels * len(dts)}
    for kind, errors in (("strong", strong), ("weak", weak)):
        columns[f"{kind}_error"] = column(errors.values)
        columns[f"{kind}_error_se"] = column(errors.standard_errors)
        columns[f"{kind}_lost_in"] = column(errors.unusable, "")
    left_out = np.repeat([level.strong.left_out for level in record.sums], len(labels))
    # Times are for the same number of paths, though a slow solver ran fewer.
    seconds = np.repeat(record.seconds_per_path, len(labels)) * max(measurement.allowances.values())
    paths = measurement.allowances[solver] - left_out
    return pd.DataFrame(columns).assign(paths=paths, left_out=left_out, seconds=seconds)


def _orders(
    measurement: Measurement, solver: Solver, strong: Errors, weak: Errors
) -> dict[str, Any]:
    """One solver's row of the table of orders, with its verdict."""
    record, labels = measurement.records[solver], measurement.labels
    equations, states = measurement.first.equations, len(measurement.scales)
    state = strong.best_resolved()
    observable = states if len(labels) > states else weak.best_resolved()  # f(x), if it is given

    expected = solver.order_for(equations)
    verdict, reason = judge(strong, state, expected, measurement.near_boundary > 0)
    if record.fault:
        verdict = "below its order" if record.fault.right_limit else "wrong limit"
        reason = record.fault.reason
    elif lost := record.sums[-1].strong.left_out:
        verdict = "inconclusive"
        reason = f"{lost} paths overflowed at the finest step, and are left out"

    row: dict[str, Any] = {"solver": solver.name}
    for kind, order in (("strong", strong.order(state)), ("weak", weak.order(observable))):
        row |= {kind: order.value, f"{kind}_low": order.low, f"{kind}_high": order.high}
    return row | {
        "expected": expected,
        "expected_weak": solver.weak_order_for(equations),
        "state": labels[state],
        "weak_state": labels[observable],
        "verdict": verdict,
        "reason": reason,
        "compile_seconds": record.compile_seconds,
    }
