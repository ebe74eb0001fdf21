"""Nowcasts: the final value of a count that is not complete yet, given all the data.

Each particle remembers what its ancestor predicted of such a count. The part that is still to come
is then drawn given that prediction and the part that is in.
"""

import numpy as np

from epidrift.experiments.fitting.filtering.particle_filter import ParticleFilter
from epidrift.experiments.fitting.observations.distributions import Prediction
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.models.expressions.layout import Array

_ROWS_PER_COUNT = 3  # Its mean, and at most two parameters.


def incomplete(data: ObservedData) -> Array:
    """(rows, columns). Whether there is a count, or is to be one, that is not final."""
    has_window = ~np.isnan(data.window_starts) | [
        not law.is_increase for law in data.observe.values()
    ]
    return (data.completeness < 1) & has_window


def filter_for_nowcast(batch: ParticleFilter, rows: int) -> Array:
    """Filter so many rows, and give each particle's predictions of the incomplete counts."""
    wanted = incomplete(batch.state_space.data)

    def read(predictions: list[Prediction]) -> Array:
        found = np.zeros((len(predictions), _ROWS_PER_COUNT, batch.x.shape[1]))
        for column in np.flatnonzero(wanted[batch.row]):
            mean, parameters = predictions[column]
            found[column, : 1 + len(parameters)] = np.broadcast_arrays(mean, *parameters)
        return np.vstack(found[wanted[batch.row]])

    return batch.run_tracing(rows, np.flatnonzero(wanted.any(axis=1)).tolist(), read)


def final_counts(data: ObservedData, predicted: Array, generator: np.random.Generator) -> Array:
    """A draw of each incomplete count's final value, as (counts, paths), from those predictions."""
    laws, cells = list(data.observe.values()), np.argwhere(incomplete(data))
    final = np.empty((len(cells), predicted.shape[1]))
    for number, (row, column) in enumerate(cells):
        mean, *parameters = predicted[_ROWS_PER_COUNT * number :][:_ROWS_PER_COUNT]
        law, value, share = laws[column], data.values[row, column], data.completeness[row, column]
        parameters = parameters[: law.parameter_count]
        with np.errstate(all="ignore"):
            if np.isnan(value):  # A blank is predicted in full.
                final[number] = law.draw(generator, mean, *parameters)
            else:
                so_far = Prediction(mean, parameters)
                final[number] = value + law.draw_unreported(generator, value, share, so_far)
    return final
