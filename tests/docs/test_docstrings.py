"""Every public call says when to use it, and has an example that runs without a warning."""

import doctest
import inspect
import warnings

import pytest

import epidrift as ed
from epidrift.experiments.ensembles.results.questions import Questions
from epidrift.experiments.ensembles.results.saved import SavedPaths
from epidrift.experiments.ensembles.results.summary import Summary
from epidrift.experiments.fitting.inference import Inference
from epidrift.experiments.fitting.mcmc.posterior import Posterior
from epidrift.experiments.fitting.rates_result import Rates
from epidrift.experiments.result import Result
from epidrift.experiments.validation.convergence.result import Convergence
from epidrift.studies.study import Study

NAMED = [
    getattr(module, name) for module in (ed, ed.observe, ed.testing) for name in module.__all__
]
CALLS = [
    each
    for each in NAMED
    if inspect.isfunction(each)
    or (inspect.isclass(each) and not issubclass(each, BaseException | Result))
]
KINDS = [
    ed.Model,
    ed.Ensemble,
    SavedPaths,
    Result,
    Questions,
    Summary,
    Inference,
    Posterior,
    Rates,
    Convergence,
]
# A result's own `plot` only says what it draws.
CALLS += [
    getattr(kind, name)
    for kind in KINDS
    for name, member in vars(kind).items()
    if not name.startswith("_")
    and (inspect.isfunction(member) or isinstance(member, classmethod))
    and (name != "plot" or kind in (Result, ed.Ensemble))
] + [Study.write]


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__qualname__)
def test_a_docstring_says_when_to_use_the_call_and_its_example_runs(call):
    text = inspect.getdoc(call)
    assert "\nUse it " in text
    example = doctest.DocTestParser().get_doctest(text, {"ed": ed}, call.__qualname__, None, 0)
    assert call.__name__ in "".join(each.source for each in example.examples)
    said = []
    with warnings.catch_warnings():
        warnings.simplefilter("error", ed.SimulationWarning)
        warnings.simplefilter("error", ed.DataWarning)
        failed, _ = doctest.DocTestRunner(verbose=False).run(example, out=said.append)
    assert not failed, "".join(said)
