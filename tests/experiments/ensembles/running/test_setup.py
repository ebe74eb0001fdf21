"""All verbs set a run up alike."""

import functools

import numpy as np
import pytest

import epidrift as ed
from epidrift.experiments.ensembles.running.setup import set_up

GBM = ed.catalog["gbm"]
UNSET = dict.fromkeys(["t_end", "dt", "paths", "seed", "error"]) | {"solver": "auto"}
VERBS = [
    functools.partial(ed.simulate, GBM),
    functools.partial(ed.summarize, GBM),
    functools.partial(ed.sweep, GBM, {"mu": [GBM.parameters["mu"]]}),
    functools.partial(ed.scenarios, {"a": GBM, "b": GBM}),
]


def test_several_models_get_the_solver_and_the_paths_that_serve_them_all():
    def chosen(*models, **keywords):
        setup = set_up(models, **UNSET, **keywords)
        return setup.solver.name, setup.paths

    ode = GBM.deterministic()
    assert chosen(ode) == ("scipy:dop853", 1)
    assert chosen(ode, draws={"mu": [1, 2]}) == ("compiled:rk4_euler", 2)
    assert chosen(ode, GBM) == ("compiled:milstein", 1000)
    assert chosen(GBM, ed.catalog["ou"]) == ("compiled:euler", 1000)


def test_every_verb_records_the_same_run():
    wanted = {"t_end": 1, "dt": 0.25, "paths": 3, "seed": 1, "solver": "compiled:euler"}
    for verb in VERBS:
        settings = verb(**wanted | {"dt": 0.3}, error=None).settings
        assert {key: settings[key] for key in wanted} == wanted


@pytest.mark.parametrize(
    "options", [{"seed": -1}, {"t_end": np.inf}, {"paths": 0}, {"error": 1}, {"solver": "eulr"}]
)
def test_every_verb_refuses_an_argument_in_the_same_words(options):
    messages = set()
    for verb in VERBS:
        with pytest.raises(ed.EpidriftError) as caught:
            verb(**options)
        messages.add(str(caught.value))
    assert len(messages) == 1
