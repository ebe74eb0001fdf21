"""ArviZ, which is optional, and the groups of variables in which it holds a fit or a posterior."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from epidrift.experiments.fitting.filtering.predictions import replicated
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.models.expressions.layout import Array
from epidrift.reports.tables import cell

INSTALL = "pip install 'epidrift[arviz]'"


def arviz() -> Any:
    """The module, or None if it is not installed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # It announces its next release.
        try:
            import arviz
        except ImportError:
            return None
    return arviz


def inference_data(library: Any, groups: Mapping[str, Mapping[str, Array]], **axes: Any) -> Any:
    """ArviZ's container of some groups of variables, each (chains, draws, …)."""
    by_keyword = "posterior" in inspect.signature(library.from_dict).parameters  # before 1.0
    return library.from_dict(**groups, **axes) if by_keyword else library.from_dict(groups, **axes)


def data_groups(
    series: Mapping[Any, tuple[StateSpaceModel, Array]], generator: np.random.Generator
) -> tuple[dict[str, dict[str, Array]], dict[str, list[Any]]]:
    """The groups that have an entry for each reported value, and each column's labels for those.

    `series` has the state space and the (chains, draws, unknowns) of each series of a panel. Only
    without noise are the values independent given the unknowns, as `loo` and `waic` assume. So only
    then is there a log-likelihood of each.
    """
    parts: dict[tuple[str, str], list[Array]] = {}
    labels: dict[str, list[Any]] = {}
    is_exact = not any(space.is_random for space, _ in series.values())
    for label, (space, draws) in series.items():
        shape, data = draws.shape[:2], space.data
        found = replicated(space, draws.reshape(shape[0] * shape[1], -1).T, generator)
        reports, densities = (each.reshape(*shape, *data.values.shape) for each in found)
        groups = {"observed_data": data.values, "posterior_predictive": reports}
        groups |= {"log_likelihood": densities} if is_exact else {}
        for column, name in enumerate(map(str, data.observe)):
            rows = np.flatnonzero(data.reported[:, column])
            times = [t if label is None else f"{cell(label)}, {cell(t)}" for t in data.index[rows]]
            labels.setdefault(name, []).extend(times)
            for group, values in groups.items():
                parts.setdefault((group, name), []).append(values[..., rows, column])
    joined = {g: {name: np.concatenate(parts[g, name], -1) for name in labels} for g in groups}
    return joined, labels
