"""The measurements of a convergence study, as tables."""

from typing import Any

import numpy as np
import pandas as pd

from epidrift.adapters.solver import Solver
from epidrift.experiments.validation.convergence.measurement import FUNCTION_LABEL, Measurement
from epidrift.experiments.validation.convergence.orders import Errors, judge


def tabulate(measurement: Measurement) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The errors by solver, step and state, and the orders by solver."""
    tables, orders = zip(*(_of_solver(measurement, s) for s in measurement.records), strict=True)
    return pd.concat(tables, ignore_index=True), pd.DataFrame(orders).set_index("solver")


def _of_solver(measurement: Measurement, solver: Solver) -> tuple[pd.DataFrame, dict[str, Any]]:
    record, refinement = measurement.records[solver], measurement.first
    equations, states = refinement.model.sde.equations, len(measurement.scales)
    strong = Errors.of(
        refinement.dts, record.strong, measurement.limit_strong, measurement.scales, signed=False
    )
    weak = Errors.of(
        refinement.dts, record.weak, measurement.limit_weak, measurement.weak_scales, signed=True
    )
    labels = [*equations.states.labels, FUNCTION_LABEL][: len(measurement.weak_scales)]

    def column(values: Any, blank: Any = np.nan) -> Any:
        """The user's function has a weak error only."""
        padding = np.full((len(values), len(labels) - values.shape[1]), blank)
        return np.hstack([values, padding]).ravel()

    columns = {
        "solver": solver.name,
        "dt": refinement.dts.repeat(len(labels)),
        "state": labels * len(refinement.dts),
    }
    for kind, errors in (("strong", strong), ("weak", weak)):
        columns[f"{kind}_error"] = column(errors.values)
        columns[f"{kind}_error_se"] = column(errors.standard_errors)
        columns[f"{kind}_lost_in"] = column(errors.unusable, "")
    left_out = np.repeat([level.left_out for level in record.strong], len(labels))
    columns |= {"paths": record.paths - left_out, "left_out": left_out}
    columns["seconds"] = np.repeat(record.seconds_per_path, len(labels)) * max(
        measurement.allowances.values()
    )

    state = strong.telling(measurement.scales)
    observable = weak.telling(
        measurement.weak_scales, slice(states if labels[states:] else 0, None)
    )
    expected = solver.order_for(equations)
    verdict, reason = judge(strong, state, expected, measurement.near_boundary > 0)
    if record.fault:
        verdict = "below its order" if record.fault.right_limit else "wrong limit"
        reason = record.fault.reason
    elif lost := record.strong[-1].left_out:
        verdict, reason = (
            "inconclusive",
            f"{lost} paths overflowed at the finest step, and are left out",
        )
    orders: dict[str, Any] = {"solver": solver.name}
    for kind, order in (("strong", strong.order(state)), ("weak", weak.order(observable))):
        orders |= {kind: order.value, f"{kind}_low": order.low, f"{kind}_high": order.high}
    orders |= {
        "expected": expected,
        "expected_weak": solver.weak_order_for(equations),
        "state": labels[state],
        "weak_state": labels[observable],
        "verdict": verdict,
        "reason": reason,
        "compile_seconds": record.compile_seconds,
    }
    return pd.DataFrame(columns), orders
