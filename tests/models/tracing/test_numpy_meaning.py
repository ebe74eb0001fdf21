"""A trace means what NumPy means: far from the start, at whole numbers, at ties and at zeros."""

import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from noted import warns_of

import epidrift as ed
from epidrift.models.tracing.checks import trace_differs

WEEKDAYS = np.arange(1.0, 8)
EVERY_LIBRARY = ["compiled:euler", "reference:euler", "diffrax:euler", "torchsde:euler"]
EVERY_LIBRARY += ["sdeint:euler"]


def declared(formula, **options):
    """Z has the rate formula(t, X, Y), and the others stay."""
    initial = {"X": 3.3, "Y": 1.7, "Z": 0}
    return ed.Model(lambda t, x, p: [0, 0, formula(t, x.X, x.Y)], initial=initial, **options)


def applied(function, *parts):
    return lambda *point: function(*(part(*point) for part in parts))


def combined(functions, *parts):
    return st.builds(applied, st.sampled_from(functions), *parts)


variables = st.integers(0, 2).map(lambda i: lambda *point: point[i])
constants = st.sampled_from([1, 2, 5, 7, 49, -3, 0.1, 0.3, 2.5]).map(lambda c: lambda *_: c)
ARITHMETIC = [operator.add, operator.sub, operator.mul, operator.truediv]
ROUNDING = [np.floor, np.ceil, np.trunc, np.rint, np.sign, lambda v: np.round(v, 1), np.abs]
PAIRED = [operator.mod, operator.floordiv, np.fmax, np.fmin, np.maximum, np.minimum]
COMPARISONS = [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]
numbers = st.recursive(
    variables,
    lambda inner: (
        combined(ARITHMETIC + PAIRED, inner, constants)
        | combined([operator.add, operator.sub, np.fmax, np.minimum], inner, variables)
        | combined(ROUNDING, inner)
    ),
    max_leaves=4,
)
conditions = st.recursive(
    combined(COMPARISONS, numbers, constants | variables),
    lambda inner: (
        combined(
            [operator.add, operator.mul, operator.and_, operator.or_, np.maximum], inner, inner
        )
        | combined([operator.invert], inner)
    ),
    max_leaves=3,
)
COUNTS = [
    lambda a, b: 1 - 0.6 * (a + b),
    lambda a, b: np.sum([a, b]),
    lambda a, b: np.array([a, b]).mean(),
    lambda a, b: sum([a, b]),
    lambda a, b: np.stack([a, b]).sum(),
    lambda a, b: 2 * (np.stack([a, b]) @ np.stack([a, b])),
    lambda a, b: a.astype(float) + b,
    lambda a, b: 3 * (np.where(a, b, True) + a),
]
WHOLE = [0, 1, 2, 3, 5, 7, 12, 14, 19, 30, 49, 98, 343, 10**8]
POINTS = np.random.default_rng(0).choice([*WHOLE, -7, -49, 0.1, 0.3, 0.5, 2.5, 0.35], (60, 3))


@settings(max_examples=150)
@given(numbers | combined(COUNTS, conditions, conditions))
def test_any_formula_has_numpys_value(formula):
    sde = declared(formula).sde
    t, X, Y = POINTS.T
    traced = sde.equations.evaluator(sde.equations.drift)(t, np.array([X, Y, 0 * X]), sde.values)
    # A sum or a remainder may keep the rounding error of its largest term.
    wanted = [formula(*point) for point in POINTS]
    assert (
        np.abs(traced[2] - wanted) <= 1e-12 * (1 + np.abs([*POINTS.T, wanted]).max(axis=0))
    ).all()


@pytest.mark.parametrize("solver", EVERY_LIBRARY)
def test_every_library_floors_compares_and_divides_as_numpy(solver):
    def formulas(t, X, Y):
        weekdays = [WEEKDAYS[((t - k) % 7).astype(int)] for k in range(1, 7)]
        safe = [np.fmax(Y * t / (Y + t), 0), np.where(Y + t > 0, Y * X / (Y + t), 0)]
        return [*weekdays, X // 49, np.floor(X / 49), 1 - 0.6 * ((X > 10) + (t >= 0)), *safe]

    model = ed.Model(
        lambda t, x, p: {"X": 0, "Y": 0, "Z": formulas(t, x.X, x.Y)},
        initial={"X": 49, "Y": 0, "Z": np.zeros(11)},
        t_end=60,
    )
    run = ed.simulate(model, dt=1, solver=solver, error=None)
    with np.errstate(all="ignore"):
        wanted = [formulas(t, np.float64(49), np.float64(0)) for t in np.arange(60.0)]
    assert np.diff(run["Z"][0], axis=0) == pytest.approx(np.array(wanted), abs=1e-12)


@pytest.mark.parametrize("function", [np.maximum, np.minimum, np.fmax, np.fmin])
def test_nan_spreads_or_is_dropped_as_in_numpy(function):
    for order in (slice(None), slice(None, None, -1)):
        model = declared(lambda t, X, Y, order=order: function(*[np.sqrt(X), Y][order]))
        assert model.coefficients(0, {"X": -1})[0][2] == pytest.approx(
            function(np.nan, 1.7), nan_ok=True
        )


@pytest.mark.parametrize(
    "update",
    [
        lambda on, X: np.where(X > 100, 1, np.where(X < 10, 0, on)),
        lambda on, X: on | (X > 100),
        lambda on, X: np.maximum(on, X),
    ],
)
def test_a_rate_with_a_memory_is_refused(update):
    kept = {"on": False}

    def rate(t, X, Y):
        kept["on"] = update(kept["on"], X)
        return np.where(kept["on"], 0.1, 0.5) * X

    with pytest.raises(ed.EpidriftError, match="keeps something between calls"):
        declared(rate)


def test_a_rate_that_only_logs_is_accepted():
    log = []
    assert declared(lambda t, X, Y: log.append(X) or 2 * X).coefficients()[0][2] == 6.6


def test_a_difference_far_from_the_start_is_warned_of():
    """On numbers, & takes the last bit of an even number. In a trace it is a logical and."""
    with warns_of(trace_differs, role="drift", value=0, traced=1):
        declared(lambda t, X, Y: np.where(Y > 2, np.floor(Y).astype(int) & 1, 0))


@pytest.mark.parametrize("arrange", [lambda rates: rates, lambda rates: {"X": rates}])
def test_a_function_that_tests_the_type_of_its_argument_is_refused(arrange):
    def drift(t, x, p):
        return arrange(x.X * (2 if isinstance(x.X, np.ndarray) else 1))

    with pytest.raises(ed.EpidriftError, match="when called with numbers, but its trace gives"):
        ed.Model(drift, initial={"X": np.ones(3)})


def test_a_table_that_returns_to_zero_is_not_refused_for_its_rounding():
    days, rates = [0, 30, 60, 90, 120, 365], [0, 0, 0.013, 0.007, 0, 0]
    vaccination = [("S", "V", lambda t, x, p: np.interp(t, days, rates) * x.S)]
    model = ed.Model.from_transitions(vaccination, initial={"S": 1e5, "V": 0}, t_end=365)
    assert ed.simulate(model.deterministic())["S"][0, -1] == pytest.approx(1e5 * np.exp(-0.6))
