import re
import sys

import numba
import numpy as np
import problems
import pytest

import epidrift as ed
from epidrift.adapters import UnitClock, compiled, registry, stepwise
from epidrift.models.codegen.runtime import namespace


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ou", "compiled:euler"),
        ("sir-vital", "compiled:milstein"),
        ("sir-demographic", "compiled:euler"),
    ],
)
def test_auto_takes_milstein_where_it_gains_an_order_for_free(name, expected):
    assert ed.simulate(ed.catalog[name], paths=1).solver == expected


def test_the_table_explains_each_refusal():
    table = ed.solvers(ed.catalog["sir-demographic"]).set_index("solver")
    assert list(table.columns) == ["applies", "strong_order", "reason"]
    assert (table["applies"] == (table["reason"] == "")).all()
    assert table.loc[["reference:milstein", "diffrax:milstein"], "strong_order"].tolist() == [
        1,
        0.5,
    ]
    assert ed.solvers()["applies"].all()


def test_a_missing_library_is_skipped_or_refused_with_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sdeint", None)
    with pytest.raises(ed.EpidriftError, match=r"pip install 'epidrift\[sdeint\]'"):
        ed.simulate(ed.catalog["gbm"], solver="sdeint:euler")
    result = ed.compare(ed.catalog["gbm"], solvers=["reference:euler", "sdeint:euler"], seed=1)
    assert list(result.table["verdict"]) == ["agrees", "skipped"]
    assert not result.passed


def test_new_values_compile_nothing():
    model = ed.catalog["sir-vital"]
    ed.simulate(model, paths=1)
    before = compiled.kernel.cache_info().misses
    ed.simulate(
        model.with_parameters(beta=2).with_initial(I=0.1).to_stratonovich(), paths=3, dt=0.3
    )
    assert compiled.kernel.cache_info().misses == before


@pytest.mark.parametrize(
    ("tableau", "order"),
    [
        ({"A": [[0]], "b": [1]}, 0.5),
        ({"A": [[0, 0], [2 / 3, 0]], "b": [0.25, 0.75]}, 1),
        ({"A": [[0, 0], [1, 0]], "b": [0.5, 0.5], "Gamma": [[0, 0], [1, 0]], "q": [0, 1]}, 0.5),
    ],
)
def test_any_explicit_tableau_solves_the_model_at_the_order_that_its_kappa_gives(tableau, order):
    solver = ed.runge_kutta("mine", **tableau)
    orders = ed.convergence(ed.catalog["gbm"], solvers=solver, seed=1).orders
    assert orders.loc["mine", "expected"] == order
    assert orders.loc["mine", "strong"] == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    ("A", "b", "message"), [([[1]], [1], "explicit"), ([[0]], [2], "sum to 1")]
)
def test_a_bad_tableau_is_refused(A, b, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.runge_kutta("mine", A, b)


def test_a_library_is_added_from_outside_with_one_function_and_one_record(monkeypatch):
    def prepare(problem):
        clock = UnitClock(problem.equations, problem.calculus, namespace(np))

        def step(index, x, noise):
            following = x + np.array(clock.drift(index, x, problem.constants))
            for (state, source), g in zip(
                clock.places, clock.diffusion(index, x, problem.constants), strict=True
            ):
                following[state] += g * noise.W[source]
            return following

        return stepwise(step)

    monkeypatch.setattr(registry, "_solvers", dict(registry._solvers))
    ed.register(ed.Solver("outside:euler", prepare, {"general": 0.5}, scheme="euler"))
    assert "outside:euler" in problems.applicable(problems.general())
    assert "outside:euler" not in problems.applicable(problems.scalar())
    result = ed.compare(problems.general(), solvers="outside", seed=1)
    assert result.passed
    assert result.table["against"][0] == "reference:euler"
    with pytest.raises(ed.EpidriftError, match="built-in"):
        ed.register(ed.Solver("diffrax:euler", prepare, {}))


@pytest.mark.parametrize("name", ["sir-vital", "sir-demographic", "seir-age"])
def test_the_kernel_uses_vector_instructions(name):
    built = compiled.kernel(ed.catalog[name].sde.equations, "milstein").code
    scope = dict(built.scope)
    exec(built.source, scope)
    # Code from the cache cannot be inspected, so this compiles it afresh.
    fresh = numba.njit("intp()", error_model="numpy")(scope["kernel"])
    assert re.search(r"fmul <\d+ x double>", fresh.inspect_llvm(fresh.signatures[0]))


def test_a_library_that_is_installed_but_broken_is_skipped(monkeypatch, tmp_path):
    (tmp_path / "sdeint.py").write_text("raise ImportError('no BLAS')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sdeint", raising=False)
    result = ed.compare(ed.catalog["gbm"], solvers=["compiled:euler", "sdeint:euler"], seed=1)
    assert result.passed
    assert "cannot be imported (no BLAS)" in result.table["reason"][1]
