"""Declare a stochastic epidemic model once, and learn whether its solution can be trusted.

Names are imported on first use, so that `import epidrift` is quick and loads no back end.
"""

import importlib
from typing import TYPE_CHECKING, Any

from epidrift._version import __version__
from epidrift.errors import DataWarning, EpidriftError, SimulationWarning

if TYPE_CHECKING:
    from epidrift import observe, testing
    from epidrift.adapters.export import to_diffrax, to_sdeint, to_torchsde
    from epidrift.adapters.reference.schemes import runge_kutta
    from epidrift.adapters.registry import register
    from epidrift.adapters.solver import Solver
    from epidrift.adapters.stepper import Stepper
    from epidrift.data import read_cases
    from epidrift.experiments.distributions import (
        distribution,
        first_passage,
        linear_noise,
        stationary,
    )
    from epidrift.experiments.ensembles.jumps import simulate_jumps
    from epidrift.experiments.ensembles.results.ensemble import Ensemble
    from epidrift.experiments.ensembles.simulate import simulate
    from epidrift.experiments.ensembles.summarize import summarize
    from epidrift.experiments.fitting import backtest, estimate_rates, fit, log_likelihood, sample
    from epidrift.experiments.loading import load
    from epidrift.experiments.scenarios import scenarios
    from epidrift.experiments.sweep import sweep
    from epidrift.experiments.threshold import threshold
    from epidrift.experiments.validation.compare import compare
    from epidrift.experiments.validation.convergence import convergence
    from epidrift.experiments.validation.jumps import compare_jumps
    from epidrift.experiments.validation.solvers import solvers
    from epidrift.models.catalog import catalog
    from epidrift.models.events import Event
    from epidrift.models.model import Model
    from epidrift.models.transitions import Transition
    from epidrift.studies import run_study

__all__ = [
    "DataWarning",
    "Ensemble",
    "EpidriftError",
    "Event",
    "Model",
    "SimulationWarning",
    "Solver",
    "Stepper",
    "Transition",
    "__version__",
    "backtest",
    "catalog",
    "compare",
    "compare_jumps",
    "convergence",
    "distribution",
    "estimate_rates",
    "first_passage",
    "fit",
    "linear_noise",
    "load",
    "log_likelihood",
    "observe",
    "read_cases",
    "register",
    "run_study",
    "runge_kutta",
    "sample",
    "scenarios",
    "simulate",
    "simulate_jumps",
    "solvers",
    "stationary",
    "summarize",
    "sweep",
    "testing",
    "threshold",
    "to_diffrax",
    "to_sdeint",
    "to_torchsde",
]

_HOMES = {
    "Ensemble": "experiments.ensembles.results.ensemble",
    "Event": "models.events",
    "Model": "models.model",
    "Solver": "adapters.solver",
    "Stepper": "adapters.stepper",
    "Transition": "models.transitions",
    "backtest": "experiments.fitting",
    "catalog": "models.catalog",
    "compare": "experiments.validation.compare",
    "compare_jumps": "experiments.validation.jumps",
    "convergence": "experiments.validation.convergence",
    "distribution": "experiments.distributions",
    "estimate_rates": "experiments.fitting",
    "first_passage": "experiments.distributions",
    "fit": "experiments.fitting",
    "linear_noise": "experiments.distributions",
    "load": "experiments.loading",
    "log_likelihood": "experiments.fitting",
    "read_cases": "data",
    "register": "adapters.registry",
    "run_study": "studies",
    "runge_kutta": "adapters.reference.schemes",
    "sample": "experiments.fitting",
    "scenarios": "experiments.scenarios",
    "simulate": "experiments.ensembles.simulate",
    "simulate_jumps": "experiments.ensembles.jumps",
    "solvers": "experiments.validation.solvers",
    "stationary": "experiments.distributions",
    "summarize": "experiments.ensembles.summarize",
    "sweep": "experiments.sweep",
    "threshold": "experiments.threshold",
    "to_diffrax": "adapters.export",
    "to_sdeint": "adapters.export",
    "to_torchsde": "adapters.export",
}


def __getattr__(name: str) -> Any:
    if name in ("observe", "testing"):
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
