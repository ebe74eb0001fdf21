"""Declaring a model: the spellings that are accepted, and the mistakes that are refused."""

import collections
import functools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from noted import warns_of
from problems import assert_within, unchecked
from scipy import special

import epidrift as ed
from epidrift.experiments.diagnostics import overflowed

TABLE = np.array([9.0, 0.48])
START, RATES = {"S": 0.6, "I": 0.4}, {"beta": 2.0, "sigma": 0.5}


def declare(drift=lambda t, x, p: [0, 0], diffusion=None, **options):
    return ed.Model(drift, diffusion, **({"initial": START, "parameters": RATES} | options))


def unpacked(t, x, p):
    S, I = x
    beta, _ = p
    return np.array([-beta * S * I, beta * S * I])


def filled(t, x, p):
    change = np.zeros(2)
    change[0] = -p.beta * x[0] * x[1]
    change[1] -= change[0]
    return change


class Filler:
    def __call__(self, t, x, p):
        return filled(t, x, p)


def updated_in_place(t, x, p):
    S = x.S
    x.S *= -p.beta * x.I
    x["I"] = p.beta * S * x.I
    y = x + 0
    y[y < -9] = 0
    return y


def filled_like(t, x, p):
    change = np.zeros_like(x)
    change[:] = np.array([-1, 1]) * p["beta"] * np.prod(x)
    return change


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, p: {"I": p.beta * x.S * x.I, "S": -p.beta * x.S * x.I},
        lambda t, x, p: (-p.beta * x["S"] * x["I"], p.beta * x[0] * x[-1]),
        lambda t, x, p: np.array([[0, -1], [0, 1]]) @ x * p.beta * x.S,
        lambda t, x, p: np.array([[-x.I, 0], [0, x.S]]) @ x * p.beta,
        lambda t, x, p: np.maximum(np.array([-x.S, x.S], dtype=float), -9) * x.I * p.beta,
        lambda t, x, p: np.stack([-x.S, x.S]) * x.I * p.beta / x.sum(),
        unpacked,
        filled,
        filled_like,
        functools.partial(filled),
        Filler(),
        Filler().__call__,
        updated_in_place,
        lambda t, x, p: collections.namedtuple("Change", "I S")(0.48, -0.48),
        lambda t, x, p: pd.Series({"I": 0.48, "S": -0.48}),
        lambda t, x, p: (lambda beta, **_: [-beta * (x + 0).S * x.I, beta * x.S * x.I])(**p),
        lambda t, x, p: TABLE[np.searchsorted([-1.0], t)] * np.array([-1, 1]),
    ],
)
def test_every_spelling_of_a_drift(drift):
    assert declare(drift).coefficients()[0] == pytest.approx([-0.48, 0.48])


FORMULAS = [
    lambda v: np.sqrt(v) + np.exp(-v) * np.log(v) - np.sin(v) / np.cosh(v) + v**1.7 + 2**v,
    lambda v: np.maximum(v, 1) - np.minimum(1, v) + np.abs(v - 1) + np.clip(v, 0.5, 2),
    lambda v: np.where((v > 0.5) & ~(v >= 2) | (v == 7), v, -v) + (v < 1) * 3,
    lambda v: np.interp(v, [0.5, 1, 3], [2, -1, 4]) + np.heaviside(v - 1, 0.5),
    lambda v: np.select([v < 1, v < 2], [v, 2 * v], 9) + np.searchsorted([1, 2], v),
    lambda v: (
        np.isin(np.floor(v), [1, 7])
        + np.piecewise(v, [v < 1, v > 1.7], [2.0, 3.0, 5.0])
        + np.round(v)
        + np.count_nonzero(v > np.array([1, 2]))
        + (v - 1.7).astype(int)
        + np.interp(v, [0, 1], [2, 5], period=3)
        + 3 / (2 + np.exp(v))
    ),
    lambda v: v % 2 + v // 2 + np.ceil(v) + np.sign(v - 1) + np.arctan(v) + np.tanh(v),
    lambda v: np.log1p(v) + np.expm1(-v) + special.expit(v) + np.hypot(v, 2) + np.log10(v),
    lambda v: (
        np.max(np.array([1, 2]) * v)
        + np.mean(np.array([0.1, 2.0]) ** v)
        + np.polyval([1.5, 2, 3], v)
    ),
]


def every_formula(v):
    return [formula(v) for formula in FORMULAS]


@pytest.fixture(scope="module")
def of_every_formula():
    """Each state has one of the formulas as its drift."""
    return ed.Model(
        lambda t, x, p: [formula(v) for formula, v in zip(FORMULAS, x.X, strict=True)],
        initial={"X": np.full(len(FORMULAS), 1.5)},
        t_end=1,
    )


@pytest.mark.parametrize("v", [0.25, 0.5, 1.0, 1.5, 2.0, 7.0])
def test_numpy_functions_trace(of_every_formula, v):
    drift, _ = of_every_formula.coefficients(x={"X": v})
    assert drift == pytest.approx(every_formula(np.float64(v)), rel=1e-12)


@pytest.mark.parametrize("library", ["compiled", "torchsde", "sdeint", "diffrax"])
def test_numpy_functions_compile(of_every_formula, library):
    step = unchecked(of_every_formula, dt=1, solver=f"{library}:euler")["X"][0, -1]
    assert step == pytest.approx(1.5 + np.array(every_formula(np.float64(1.5))), rel=1e-12)


def test_a_rate_is_looked_up_in_a_parameter_by_time():
    model = declare(
        lambda t, x, p: [p.b[np.searchsorted([3, 6], t, side="right")], 0],
        parameters={"b": [5, 7, 9]},
    )
    assert [model.coefficients(t)[0][0] for t in (0, 3, 8)] == [5, 7, 9]


@pytest.mark.parametrize(
    ("diffusion", "sources", "noise_class"),
    [
        (None, (), "none"),
        (lambda t, x, p: {}, (), "none"),
        (lambda t, x, p: np.cos(t) * np.eye(2), ("W1", "W2"), "additive"),
        (lambda t, x, p: {"shock": {"I": x.S}}, ("shock",), "scalar"),
        (lambda t, x, p: [[x.S], [x.I]], ("W",), "scalar"),
        (lambda t, x, p: np.diag(p.sigma * x), ("W1", "W2"), "diagonal"),
        (lambda t, x, p: {"A": [x.S, x.I], "B": {"I": 2 * x.I}}, ("A", "B"), "commutative"),
        (lambda t, x, p: [[np.sqrt(x.S), np.sqrt(2 * x.S)], [0, 0]], ("W1", "W2"), "commutative"),
        (lambda t, x, p: np.diag([x.I, x.S]), ("W1", "W2"), "general"),
        (lambda t, x, p: np.diag([1, np.where(t > 5, x.S, 1)]), ("W1", "W2"), "general"),
    ],
)
def test_noise_classes(diffusion, sources, noise_class):
    model = declare(diffusion=diffusion)
    assert (model.sources, model.noise_class) == (sources, noise_class)


def test_array_states_and_parameters():
    contacts = np.array([[2.0, 1.0], [0.5, 3.0]])

    def drift(t, x, p):
        S, I = x
        return [-S * (p.C @ I), S * (p.C @ I)]

    model = ed.Model(
        drift,
        lambda t, x, p: {"each": {"I": np.diag(x.I)}, "all": {"S": x.S}, "one": {"I[1]": 7}},
        initial={"S": [0.9, 0.8], "I": [0.1, 0.2]},
        parameters={"C": contacts},
    )
    assert model.states == ("S[0]", "S[1]", "I[0]", "I[1]")
    assert model.sources == ("each[0]", "each[1]", "all", "one")
    drifts, noise = model.with_parameters(**{"C[0,1]": 0}).coefficients()
    assert drifts == pytest.approx([-0.18, -0.52, 0.18, 0.52])
    assert noise.tolist() == [[0, 0, 0.9, 0], [0, 0, 0.8, 0], [0.1, 0, 0, 0], [0, 0.2, 0, 7]]
    contacts[0, 0] = 99
    assert model.parameters["C"][0, 0] == 2


@pytest.mark.parametrize("rho", [-1, 0.3, 1])
@pytest.mark.parametrize(
    "form", [lambda r: r, lambda r: [[1, r], [r, 1]], lambda r: {("W1", "W2"): r}]
)
def test_correlation(rho, form):
    model = declare(diffusion=lambda t, x, p: np.eye(2), correlation=form(rho))
    final = unchecked(model, t_end=1, dt=1, paths=4000, seed=1, solver="reference:euler").values[
        :, -1
    ]
    assert_within(np.corrcoef(final.T)[0, 1], rho, (1 - rho**2) / 4000**0.5 + 1e-12)
    assert_within(final.var(axis=0), 1, (2 / 4000) ** 0.5)


def test_correlation_enters_the_stratonovich_correction():
    model = declare(
        diffusion=lambda t, x, p: np.diag([x.I, x.S]), correlation=0.5, calculus="stratonovich"
    )
    assert model.to_ito().coefficients()[0] == pytest.approx([0.25 * 0.6, 0.25 * 0.4])


def test_converting_keeps_the_process_and_interpreting_keeps_the_formulas():
    gbm = ed.catalog["gbm"]
    assert gbm.to_stratonovich().coefficients()[0] == pytest.approx([0.5 - 0.32])
    assert gbm.interpreted_as("stratonovich").coefficients()[0] == pytest.approx([0.5])
    assert gbm.interpreted_as("stratonovich").to_ito().coefficients()[0] == pytest.approx([0.82])
    runs = [unchecked(model, paths=3, seed=1).values for model in (gbm, gbm.to_stratonovich())]
    assert np.array_equal(*runs)


def test_a_model_is_immutable_and_pickles():
    model = declare(unpacked)
    changed = model.with_parameters(beta=3).with_initial(I=1)
    assert (model.parameters["beta"], changed.parameters["beta"], changed.initial["I"]) == (2, 3, 1)
    with pytest.raises(AttributeError):
        model.t_end = 3
    with pytest.raises(TypeError):
        model.parameters["beta"] = 3
    assert pickle.loads(pickle.dumps(changed)).coefficients()[0] == pytest.approx([-1.8, 1.8])


def test_describe():
    text = ed.catalog["sir-demographic"].describe()
    for expected in (
        "Itô form:",
        "Stratonovich form",
        "general",
        "S + I + R = 1000",
        "R, by its noise",
    ):
        assert expected in text
    assert "Can be pushed below zero: none" in ed.catalog["sir-vital"].describe()
    assert "Conserved totals: none" in ed.catalog["sird-peru"].describe()
    assert "S[2] + E[2] + I[2] + R[2] = 280000" in ed.catalog["seir-age"].describe()
    assert "S, by its drift" in declare(lambda t, x, p: [-x.I, 0], nonnegative="S").describe()


def test_odd_names_work():
    names = ["lambda", "E", "S", "I", "N", "β", "t", "x0", "sum", "T", "import os"]
    model = ed.Model(
        lambda t, x, p: {name: -p.µ * x[name] for name in names} | {"sum": -x.sum, "T": -x.T},
        lambda t, x, p: {"W": {"β": 0 * p["lambda"]}},
        initial=dict.fromkeys(names, 1),
        parameters={"µ": 1, "lambda": 2},
    )
    run = unchecked(model, t_end=1)
    assert run.values[0, -1] == pytest.approx(np.full(len(names), math.exp(-1)))
    assert list(run.to_frame().columns[:2]) == ["path", "t_"]
    assert "dlambda = -µ*lambda dt" in model.describe()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift": lambda t, x, p: [x.s, 0]}, "Unknown state 's'. Did you mean 'S'"),
        ({"drift": lambda t, x, p: [p.bta, 0]}, "Did you mean 'beta'"),
        ({"drift": lambda t, x, p: {"S": 0, "J": 0}}, "Unknown state 'J'"),
        ({"drift": lambda t, x, p: {"S": 0}}, "nothing for the state 'I'"),
        ({"drift": lambda t, x, p: [0, 0, 0]}, r"shape \(3,\)"),
        ({"drift": lambda t, x, p: {"S": [1, 2], "I": 0}}, "a single number"),
        ({"drift": lambda t, x, p: None}, "`return` missing"),
        ({"drift": lambda t, x: [0, 0]}, "positional arguments"),
        ({"diffusion": lambda t, x, p: None}, "`return` missing"),
        ({"drift": lambda t, x, p: np.sort(x)}, "calls sort"),
        ({"drift": 3}, "must be a function"),
        ({"drift": lambda t, x, p: [1 if t < 3 else 0, 0]}, "np.where"),
        ({"drift": lambda t, x, p: [max(x.S, 0), 0]}, "np.maximum"),
        ({"drift": lambda t, x, p: [math.exp(x.S), 0]}, "np.exp for math.exp"),
        ({"drift": lambda t, x, p: [special.gamma(x.S), 0]}, "calls gamma"),
        ({"drift": lambda t, x, p: [np.random.default_rng().normal() * x.S, 0]}, "own random"),
        ({"drift": lambda t, x, p: [np.random.default_rng().normal(0, x.S), 0]}, "own random"),
        ({"drift": lambda t, x, p: [isinstance(x.S, float) + x.S, 0]}, "its trace gives"),
        ({"drift": lambda t, x, p: [np.nan * x.S, 0]}, "NaN"),
        ({"drift": lambda t, x, p: [np.log(x.S - 1), 0]}, "drift of 'S' is NaN"),
        ({"diffusion": lambda t, x, p: [x.S, x.I]}, "(?s)one shared noise.*independent noises"),
        ({"diffusion": lambda t, x, p: {"S": x.S, "I": x.I}}, "one shared noise"),
        ({"diffusion": lambda t, x, p: np.ones((3, 2))}, "one row for each"),
        ({"initial": {"S": np.nan, "I": 0}}, "'S' must be a finite number"),
        ({"initial": {"S": -1, "I": 0}, "nonnegative": True}, "starts at -1"),
        ({"initial": [1, 2]}, "must map names"),
        ({"initial": {}}, "initial is empty"),
        ({"parameters": {"beta": "2"}}, "'beta' must be a finite number"),
        ({"nonnegative": ["i"]}, "Did you mean 'I'"),
        ({"calculus": "stratonovic"}, "Did you mean 'stratonovich'"),
        ({"t_end": 0}, "t_end must be greater than zero"),
        ({"correlation": 0.5}, "needs two noise sources"),
        ({"diffusion": lambda t, x, p: np.eye(2), "correlation": 1.5}, "beyond ±1"),
        (
            {"diffusion": lambda t, x, p: np.eye(2), "correlation": [[1, 0.2], [0.3, 1]]},
            "symmetric",
        ),
        ({"diffusion": lambda t, x, p: np.ones((2, 3)), "correlation": -0.9}, "semidefinite"),
    ],
)
def test_bad_declarations(options, message):
    with pytest.raises(ed.EpidriftError, match=message):
        declare(**options)


def test_the_catalogue_is_a_mapping():
    assert "sir-vital" in ed.catalog
    assert ed.catalog.get("nothing") is None
    assert all(model.name == name for name, model in ed.catalog.items())
    with pytest.raises(ed.EpidriftError, match="Did you mean 'sir-vital'"):
        ed.catalog["sir_vitall"]


def test_one_array_state_is_that_array():
    model = ed.Model(
        lambda t, x, p: p.A @ x + x[1], initial={"y": [1, 2]}, parameters={"A": np.eye(2)}
    )
    assert model.coefficients()[0].tolist() == [3, 4]


@pytest.mark.parametrize("switch", [special.expit, lambda u: 1 / (1 + np.exp(-u))])
@pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
def test_a_steep_sigmoid_has_a_finite_derivative(switch):
    model = ed.Model(
        lambda t, x, p: 0, lambda t, x, p: switch(x.I - 1000), initial={"I": 10}
    ).to_stratonovich()
    assert [model.coefficients(x={"I": I})[0][0] for I in (10, 1000, 2000)] == pytest.approx(
        [0, -1 / 16, 0]
    )


def test_an_interpolant_keeps_its_slope_at_a_knot():
    model = ed.Model(
        lambda t, x, p: 0, lambda t, x, p: np.interp(x.X, [0, 1, 2], [0, 1, 2]), initial={"X": 1}
    )
    assert model.to_stratonovich().coefficients()[0].tolist() == [-0.5]


def test_an_index_past_the_end_of_a_table_is_never_read_as_zero():
    model = ed.Model(
        lambda t, x, p: p.b[(t // 5).astype(int)], initial={"X": 0}, parameters={"b": [1, 2]}
    )
    with warns_of(overflowed, lost=1):
        run = unchecked(model, t_end=15, dt=5, solver="reference:euler")
    assert run["X"][0] == pytest.approx([0, 5, 15, np.nan], nan_ok=True)
