"""What must hold for any small model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import unchecked

import epidrift as ed

UNARY = [
    np.sin,
    np.cos,
    np.tanh,
    np.negative,
    lambda v: np.sqrt(1 + v * v),
    lambda v: np.exp(-v * v),
    lambda v: np.maximum(v, 0.3),
]
BINARY = [np.add, np.subtract, np.multiply, lambda a, b: a / (2 + np.cos(b))]
leaves = st.one_of(
    st.integers(0, 1).map(lambda i: lambda t, x, p: np.tanh(x[i])),
    st.integers(0, 1).map(lambda i: lambda t, x, p: np.cos(x[i]) * p[i]),
    st.floats(-1, 1).map(lambda c: lambda t, x, p: c * np.cos(t)),
)


def applied(function, *parts):
    return lambda t, x, p: function(*(part(t, x, p) for part in parts))


formulas = st.recursive(
    leaves,
    lambda inner: (
        st.builds(applied, st.sampled_from(UNARY), inner)
        | st.builds(applied, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=4,
)


@st.composite
def declarations(draw):
    sources = draw(st.integers(1, 2))
    drifts = [draw(formulas) for _ in range(2)]
    noises = [[draw(formulas) for _ in range(sources)] for _ in range(2)]

    def drift(t, x, p):
        return [f(t, x, p) for f in drifts]

    def diffusion(t, x, p):
        return [[g(t, x, p) for g in row] for row in noises]

    model = ed.Model(
        drift,
        diffusion,
        initial={"A": 0.7, "B": -0.4},
        parameters={"a": 0.6, "b": -0.9},
        calculus=draw(st.sampled_from(["ito", "stratonovich"])),
        t_end=1,
    )
    return model, drift, diffusion


@settings(max_examples=25)
@given(declarations(), st.floats(0, 5), st.floats(-3, 3), st.floats(-3, 3))
def test_the_trace_equals_the_callables(declaration, t, a, b):
    model, *callables = declaration
    for traced, function in zip(model.coefficients(t, {"A": a, "B": b}), callables, strict=True):
        assert traced == pytest.approx(np.array(function(t, [a, b], [0.6, -0.9])), abs=1e-12)


@settings(max_examples=15)
@given(declarations())
def test_the_correction_is_the_finite_difference_and_the_round_trip_is_the_identity(declaration):
    model, _, diffusion = declaration
    x, p = np.array([0.7, -0.4]), [0.6, -0.9]
    columns = np.array(diffusion(0, x, p)).T
    correction = sum(
        (np.array(diffusion(0, x + 1e-6 * g, p)) - diffusion(0, x - 1e-6 * g, p))[:, k] / 4e-6
        for k, g in enumerate(columns)
    )
    ito, stratonovich = model.to_ito(), model.to_stratonovich()
    assert ito.coefficients()[0] - stratonovich.coefficients()[0] == pytest.approx(
        correction, abs=1e-7
    )

    # Reading the formulas the other way and back makes new equations, so the return is computed.
    rebuilt = stratonovich.interpreted_as("ito").interpreted_as("stratonovich").to_ito()
    assert rebuilt.coefficients()[0] == pytest.approx(ito.coefficients()[0], abs=1e-12)


@settings(max_examples=3)
@given(declarations())
def test_the_libraries_agree(declaration):
    for group in (
        ["reference:heun", "diffrax:heun", "torchsde:heun", "sdeint:heun"],
        ["reference:milstein", "compiled:milstein"],
    ):
        first, *others = (
            unchecked(declaration[0], dt=0.05, paths=3, seed=1, solver=s).values for s in group
        )
        for other in others:
            assert other == pytest.approx(first, abs=1e-10)


NAMES = st.text(max_size=8).filter(lambda name: "\0" not in name)


def test_a_name_that_a_file_would_lose_is_refused(tmp_path):
    run = ed.simulate(ed.Model(lambda t, x, p: 1, initial={"A\0": 1}))
    with pytest.raises(ed.EpidriftError, match="null character"):
        run.save(tmp_path / "run.nc")
    assert not list(tmp_path.iterdir())


@settings(max_examples=10)
@given(st.floats(-2, 2), st.integers(0, 2**64 - 1), st.integers(1, 3), NAMES)
def test_save_then_load_loses_nothing(tmp_path_factory, a, seed, paths, name):
    model = ed.Model(
        lambda t, x, p: [p.a * np.cos(x[1]), np.tanh(x[0])],
        lambda t, x, p: [[np.cos(t), 0], [p.a, np.sin(x[0])]],
        initial={f"A{name}": 1, "B": 2},
        parameters={"a": a},
        name=name,
    )
    run = unchecked(model, t_end=1, dt=0.3, paths=paths, seed=seed, solver="reference:euler")
    loaded = ed.load(run.save(tmp_path_factory.mktemp("saved") / "run.nc"))
    for part in ("t", "values", "ode"):
        assert np.array_equal(getattr(loaded, part), getattr(run, part))
    for part in ("states", "settings", "diagnostics", "seed"):
        assert getattr(loaded, part) == getattr(run, part)
    assert str(loaded) == str(run)
