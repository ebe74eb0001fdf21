"""The data, the grid and the layout of a particle, as the arrays that the compiled filter reads."""

from typing import Any

import numpy as np

from epidrift.engine.grid import Grid
from epidrift.engine.particles import densities
from epidrift.engine.particles.bootstrap import NO_ROW, Leg, Plan
from epidrift.experiments.fitting.filtering.expectations import Expectations
from epidrift.experiments.fitting.observations.distributions import (
    Binomial,
    NegativeBinomial,
    Normal,
    Poisson,
)
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.observations.windows import snapshot_slots
from epidrift.models.expressions.layout import Array

NOT_COMPILED = -1
# By the class, and the settings that it has beside the fraction.
_COMPILED_LAWS: dict[tuple[Any, ...], int] = {
    (Poisson,): densities.POISSON,
    (NegativeBinomial, "size"): densities.NEGATIVE_BINOMIAL,
    (Binomial,): densities.BINOMIAL,
    (Normal, "sd"): densities.NORMAL,
    (Normal, "cv"): densities.NORMAL_BY_CV,
    (Normal, "sd", "cv"): densities.NORMAL_BY_BOTH,
}


def plan_of(data: ObservedData, grid: Grid, halts: Array, expected: Expectations) -> Plan:
    """The plan of legs that end at each row of the data, and at some other knots, the `halts`."""
    legs = _legs(data, grid, halts)

    # Each column has slots for the snapshots of its windows, after the last column's.
    first_free, copies, read_back = expected.accrual_rows.stop, [], []
    for starts, kept in zip(data.window_starts.T, expected.snapshots, strict=True):
        slots = snapshot_slots(starts, data.times)
        times, numbers = np.array([*slots]), np.array([*slots.values()], int)
        places = first_free + len(kept) * numbers[:, None] + np.arange(len(kept))
        taken_at = legs["first_step"].searchsorted(grid.position(times))[:, None]
        copies.append(np.stack(np.broadcast_arrays(taken_at, kept, places), -1).reshape(-1, 3))
        # NaN sorts last, so a row without a window reads the states in their place, to no effect.
        read_back.append(np.vstack([places, kept])[times.searchsorted(starts)])
        first_free += len(kept) * len(set(slots.values()))
    by_leg = np.vstack(copies).astype(int)  # of (leg, from row, to row)
    by_leg = by_leg[by_leg[:, 0].argsort()]
    bounds = by_leg[:, 0].searchsorted(np.arange(len(legs) + 1))
    legs["first_copy"], legs["end_of_copies"] = bounds[:-1], bounds[1:]

    own = expected.rows_read(first_parameter=first_free)
    laws = [(type(law), *list(law.settings)[1:]) for law in data.observe.values()]
    shares = np.where(data.reported, data.completeness, 1)  # A blank is predicted in full.
    return Plan(
        legs=legs,
        paces=grid.paces_from(0),
        copies=by_leg[:, 1:].copy(),
        first_parameter=first_free,
        first_accrual=expected.accrual_rows.start,
        end_of_accruals=expected.accrual_rows.stop,
        read_by_accruals=own,
        read_by_terms=np.hstack([np.tile(own, (len(data), 1)), *read_back]).astype(int, "C"),
        numbers=np.hstack([data.window_starts, data.trials, shares]).astype(float, "C"),
        values=data.values.astype(float, "C"),
        laws=np.array([_COMPILED_LAWS.get(law, NOT_COMPILED) for law in laws]),
        first_terms=expected.first_terms,
    )


def _legs(data: ObservedData, grid: Grid, halts: Array) -> Array:
    """The `Leg`s, without their snapshots. A row at the very start has one of no steps."""
    at_rows = grid.position(data.times)
    stops = np.union1d(at_rows, grid.position(halts[halts <= data.times[-1]]))
    firsts = np.append(0, stops[:-1])
    begins, ends = grid.firsts.searchsorted([firsts, stops])  # as numbers of knots
    rows = np.full(len(stops), NO_ROW)
    rows[stops.searchsorted(at_rows)] = np.arange(len(data))
    return Leg.array(
        len(stops),
        first_step=firsts,
        steps=stops - firsts,
        stretch=begins,
        begin=grid.knots[begins],
        end=grid.knots[ends],
        row=rows,
    )
