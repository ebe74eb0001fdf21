"""`convergence` and `compare_jumps`, measured from the equations."""

import math

import numpy as np
import pytest
from kolmogorov_models import immigration, scalar
from noted import note_of
from pytest import approx
from scipy import stats

import epidrift as ed
from epidrift.experiments.validation.convergence import truth

STUDY = {"solvers": "compiled:euler", "dts": [0.1, 0.05, 0.025], "paths": 2000, "seed": 1}
MODEL = scalar(lambda x: 0.3 * x, lambda x: 0.5 * x, 1, t_end=1)


def test_the_standard_of_a_study_has_the_true_mean():
    found = ed.convergence(MODEL, weak=True, **STUDY)
    assert found.truth.loc["X", "mean"] == approx(math.exp(0.3), rel=1e-4)
    assert found.truth["agrees"].all()
    assert found.passed
    assert "True means" in str(found)


def test_a_standard_of_the_other_calculus_is_caught():
    def stratonovich(t, x0, p, W):
        return {"X": x0.X * np.exp(0.3 * t + 0.5 * W.W)}

    found = ed.convergence(MODEL, weak=True, exact=stratonovich, **STUDY)
    assert not found.truth["agrees"].any()
    assert not found.passed
    assert "Fokker–Planck" in found._page().verdict


def test_a_study_without_an_equation_says_so():
    found = ed.convergence(ed.catalog["sir-vital"], weak=True, **STUDY | {"paths": 50})
    assert found.truth is None
    assert "free states" in note_of(found, truth.no_true_means)["reason"]


@pytest.mark.filterwarnings("ignore::epidrift.SimulationWarning")
def test_distances_are_from_the_master_equation_where_it_fits():
    options = {"t_end": 2, "save_at": [2], "dt": 0.01, "paths": 2000, "seed": 1, "error": None}
    found = ed.compare_jumps(immigration(), **options)
    counts, law = found.diffusion["X"][:, -1].round(), stats.poisson(5 * -math.expm1(-2))
    exact = max(abs((counts <= n).mean() - law.cdf(n)) for n in range(40))
    assert found.truth == "the master equation"
    assert found.table["distance"].max() == approx(exact, abs=1 / 2000)

    cull = ed.Event(lambda t, x, p: {"X": 0}, at=1)
    sampled = ed.compare_jumps(immigration(events=[cull]), **options)
    assert sampled.truth == "exact jumps"
    assert found.table["margin"][0] == approx(sampled.table["margin"][0] / 2**0.5, abs=1e-3)
