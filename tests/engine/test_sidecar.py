"""The second process, and what `compare` does with it and without it."""

import os
import sys

import numpy as np
import pytest

import epidrift as ed
from epidrift.adapters import registry
from epidrift.engine.sidecar import sidecar
from epidrift.experiments.validation.compare.delegation import Delegate
from epidrift.experiments.validation.levels import CoupledLevels


@pytest.mark.parametrize("works", [True, False])
def test_a_delegate_gives_the_same_paths_even_if_its_process_cannot_start(works, monkeypatch):
    model = ed.catalog["gbm"]
    solver = registry.find("sdeint:euler", model.sde.equations)
    refinement = CoupledLevels(model, 1.0, [8, 16], range(4), seed=1)
    if not works:
        monkeypatch.setattr(sys, "executable", "no such python")
    with sidecar() as submit:
        delegate, elsewhere = Delegate("sdeint", submit), submit(os.getpid)
        delegate.begin(solver, refinement, [8])
        assert delegate.failure_to_load(solver) is None
        found, _ = delegate.solved(solver, refinement, 8)
        assert elsewhere.result() != os.getpid() if works else elsewhere.exception()
    assert np.array_equal(found, refinement.solve(solver, 8)[0])
