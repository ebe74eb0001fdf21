"""Arrays stay arrays. Expected values come from the same callables on plain NumPy."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from noted import note_of
from scipy import sparse
from scipy.linalg import expm

import epidrift as ed
from epidrift.adapters import compiled, registry
from epidrift.experiments.timing import timing_doubts
from epidrift.models.expressions.walk import subexpressions
from epidrift.models.structure.reach import read_past_last_row

N = 33  # Python's own sum of more than 32 terms becomes a loop too.
GENERATOR = np.random.default_rng(0)
DENSE = GENERATOR.uniform(0, 2 / N, (N, N))
SPARSE = sparse.csr_array(DENSE * (GENERATOR.random((N, N)) < 0.15) * (np.arange(N) > 0)[:, None])
LAYERS = {"work": SPARSE}
SIZES, DAILY = GENERATOR.uniform(1, 2, N), GENERATOR.uniform(1, 2, (20, N))
START = {"S": GENERATOR.uniform(0.5, 1, N), "I": GENERATOR.uniform(0.1, 0.2, N)}
VALUES = {"beta": 0.5, "C": DENSE, "M": SPARSE, "N": SIZES, "daily": DAILY}


def spellings(t, x, p):
    return [
        p.C @ (x.I / p.N),
        x.I @ p.C + DENSE.T @ x.S,
        p.M @ x.I + p.M.T @ x.S - p.M.sum(axis=1) * x.S,
        LAYERS["work"] @ x.I + SPARSE.toarray().T @ x.S + (p.M + sparse.eye(N)) @ x.I * x.S.std(),
        (p.beta * np.cos(t) * p.C + DENSE) @ x.I,
        np.exp(-p.C / p.beta) / p.C.sum(axis=1, keepdims=True) @ x.I,
        (p.C * np.outer(x.S, x.I)).sum(axis=0) + np.einsum("ij,j,i->i", p.C, x.I, x.S),
        (p.C * (x.I[None, :] - x.I[:, None])).mean(axis=1),
        (p.C - np.diag(p.C.sum(axis=0))) @ np.dot(p.C, x.I),
        x.I * x.I.sum() / (x.S @ p.N) + np.roll(x.S, 1) ** p.beta,
        p.daily[np.floor(t).astype(int)] * x.S + DAILY[np.floor(t).astype(int)] * SIZES,
        np.array([p.C[i] @ x.I for i in range(N)]) + sum(x.S),
    ]


@pytest.fixture(scope="module")
def every_spelling():
    return ed.Model(
        lambda t, x, p: {"S": 0, "I": -x.I, "Y": spellings(t, x, p)},
        initial=START | {"Y": np.zeros((12, N))},
        parameters=VALUES,
        t_end=4,
    )


@pytest.mark.parametrize("library", ["reference", "compiled", "diffrax", "torchsde", "sdeint"])
def test_every_spelling_has_numpys_value_in_every_library(every_spelling, library):
    run = ed.simulate(every_spelling, dt=0.5, solver=f"{library}:euler", error=None)
    points = (SimpleNamespace(S=START["S"], I=I) for I in run["I"][0, :-1])
    wanted = [
        spellings(t, x, SimpleNamespace(**VALUES)) for t, x in zip(run.t, points, strict=False)
    ]
    found = np.diff(run["Y"][0], axis=0).reshape(-1, 12, N) / 0.5
    assert found == pytest.approx(np.array(wanted), rel=1e-9, abs=1e-12)


def force(t, x, p):
    return p.beta * x.S * (p.C @ x.I) / 1e4


def patches(count, contacts=None, **options):
    contacts = (
        np.random.default_rng(1).uniform(0, 2 / count, (count, count))
        if contacts is None
        else contacts
    )
    return ed.Model.from_transitions(
        [("S", "I", force), ("I", "R", lambda t, x, p: 0.1 * x.I)],
        initial={"S": np.full(count, 9900), "I": np.full(count, 100), "R": np.zeros(count)},
        parameters={"beta": 0.3, "C": contacts},
        **options,
    )


@pytest.fixture(scope="module")
def large():
    return patches(140)


def by_hand(model, increments, dt, beta=0.3):
    p, (S, I, R) = model.parameters, (x[:, None] for x in model.initial.values())
    for dW in increments.transpose(1, 2, 0):
        rates = np.vstack(np.broadcast_arrays(beta * S * (p["C"] @ I) / 1e4, 0.1 * I))
        new, over = np.split(rates * dt + np.sqrt(rates) * dW, 2)
        S, I, R = S - new, I + new - over, R + over
    return np.vstack([S, I, R]).clip(0).T


@pytest.mark.parametrize("library", ["reference", "compiled", "diffrax", "torchsde", "sdeint"])
def test_sparse_noise_takes_the_steps_of_a_numpy_loop(large, library):
    dW = np.random.default_rng(2).normal(0, 0.5, (3, 8, 280))
    run = ed.simulate(large, t_end=2, increments=dW, solver=f"{library}:euler", error=None)
    assert run.values[:, -1] == pytest.approx(by_hand(large, dW, 0.25), rel=1e-10)


def test_draws_reach_a_large_model(large):
    dW, beta = np.random.default_rng(2).normal(0, 0.5, (3, 8, 280)), np.array([0.2, 0.3, 0.4])
    run = ed.simulate(large, t_end=2, increments=dW, draws=pd.DataFrame({"beta": beta}), error=None)
    assert run.values[:, -1] == pytest.approx(by_hand(large, dW, 0.25, beta), rel=1e-10)


def test_a_path_has_the_same_bits_in_any_block(large):
    few, many = (ed.simulate(large, t_end=1, dt=0.1, paths=n, seed=1, error=None) for n in (3, 150))
    assert np.array_equal(few.values, many.values[:3])


def test_formulas_grow_with_the_patches_and_code_does_not(large):
    small = patches(35)
    sizes = [len(subexpressions(each.sde.equations.entries)) for each in (small, large)]
    code = [len(compiled.kernel(e.sde.equations, "euler").code.source) for e in (small, large)]
    assert sizes[1] < 4.05 * sizes[0]
    assert code[1] < 1.05 * code[0]


def test_the_default_step_of_a_large_model_meets_the_error():
    """Every patch is alike and all but free of noise, so one ODE stands for them."""
    from scipy.integrate import solve_ivp

    model = patches(140, np.full((140, 140), 1e-4 / 140), t_end=160)
    run = ed.simulate(model.with_initial(S=1e8, I=1e5), paths=8, seed=1)
    exact = solve_ivp(
        lambda t, x: [-3e-9 * x[0] * x[1], 3e-9 * x[0] * x[1] - 0.1 * x[1]],
        *((0, 160), [1e8, 1e5]),
        t_eval=run.t,
        rtol=1e-9,
    ).y
    gaps = np.abs([run[name].mean(axis=(0, 2)) for name in "SI"] - exact).max(axis=1)
    assert (run.solver, run.dt < 0.16) == ("compiled:euler", True)
    assert len(run.t) == 101
    assert (gaps < 0.01 * exact.max(axis=1)).all()


@pytest.mark.parametrize(("states", "scheme"), [(400, "milstein"), (401, "euler")])
def test_auto_spares_a_large_model_milsteins_terms(states, scheme):
    model = ed.Model(
        lambda t, x, p: {"I": -x.I},
        lambda t, x, p: {"W": {"I": 0.1 * x.I}},
        initial={"I": np.ones(states)},
    )
    assert registry.find("auto", model.sde.equations).name == f"compiled:{scheme}"


def test_a_sparse_parameter_can_be_read_changed_and_saved(tmp_path):
    model = patches(N, sparse.csr_matrix(SPARSE), t_end=1)
    row, column = (int(each[5]) for each in SPARSE.nonzero())
    changed = model.with_parameters(C=2 * SPARSE).with_parameters(**{f"C[{row},{column}]": 7})
    wanted = 2 * SPARSE.toarray()
    wanted[row, column] = 7
    assert np.array_equal(changed.parameters["C"].toarray(), wanted)
    assert changed.coefficients()[0][:N] == pytest.approx(-0.3 * 99 * wanted.sum(axis=1))
    run = ed.simulate(changed, paths=2, seed=1, dt=0.5, error=None)
    assert ed.load(run.save(tmp_path / "run.nc")).settings == run.settings
    with pytest.raises(ed.EpidriftError, match=r"has an entry at \(0, 0\), where the model's"):
        model.with_parameters(C=DENSE)


def test_exports_take_a_large_model(large):
    drift, diffusion = large.coefficients()
    problem, module, plain = ed.to_diffrax(large), ed.to_torchsde(large), ed.to_sdeint(large)
    found = [
        (problem.drift(0, problem.y0), problem.diffusion(0, problem.y0)),
        (module.f(0, module.y0)[0].detach(), module.g(0, module.y0)[0].detach()),
        (plain.f(plain.y0, 0), plain.G(plain.y0, 0)),
    ]
    for f, g in found:
        np.testing.assert_allclose(f, drift, rtol=1e-5)
        np.testing.assert_allclose(g, diffusion, rtol=1e-5)
    module.f(0, module.y0)[0, 0].backward()
    assert module.C.grad[0].numpy() == pytest.approx(-0.3 * 99, rel=1e-5)


def test_a_description_is_in_index_form_on_one_screen(large):
    text = large.describe()
    assert "dS[i] = -beta*S[i]*Σ_j(C[i,j]*I[j])/10000 dt" in text
    assert "dR[i] = 0.1*I[i] dt + sqrt(0.1*I[i]) dW[I→R[i]],  i = 0…139" in text
    assert "S[i] + I[i] + R[i],  i = 0…139; others are not sought" in text
    assert len(text) < 2000


def test_what_would_not_scale_is_refused_at_once(large):
    with pytest.raises(ed.EpidriftError, match="30,000 states, and the limit is 20,000"):
        patches(10_000, sparse.eye_array(10_000))
    with pytest.raises(ed.EpidriftError, match="formula for each entry, and the limit is 100,000"):
        ed.Model(
            lambda t, x, p: np.exp(p.C * x.X).sum(axis=1),
            initial={"X": np.ones(400)},
            parameters={"C": np.ones((400, 400))},
        )
    with pytest.raises(ed.EpidriftError, match="each pair of noise sources"):
        ed.simulate(large, solver="compiled:milstein")
    with pytest.raises(ed.EpidriftError, match="terms in their sums"):
        ed.simulate_jumps(large)


def test_compare_tells_a_right_scheme_from_a_wrong_one():
    model = patches(36, t_end=2)
    assert not model.sde.equations.has_few_pairs
    frozen = ed.Solver("frozen", _frozen, {"general": 0.5})
    table = ed.compare(model, solvers=["compiled:euler", frozen], paths=16, seed=1).table
    assert list(table["verdict"]) == ["agrees", "disagrees"]


def _frozen(problem):
    from epidrift.adapters import stepwise

    return stepwise(lambda index, x, noise: x)


def test_many_components_print_as_their_totals(large):
    run = ed.simulate(large, t_end=1, dt=0.5, paths=4, seed=1, error=None)
    row = next(line for line in repr(run).splitlines() if line.startswith("Σ R"))
    assert float(row.split()[2].replace(",", "")) == pytest.approx(run["R"][:, -1].sum() / 4, abs=1)


def test_the_star_of_an_older_sparse_matrix_is_a_product():
    older, start = sparse.csr_matrix(SPARSE), np.linspace(1, 2, N)
    model = ed.Model(lambda t, x, p: {"I": older * x.I + 2 * (x.I * older)}, initial={"I": start})
    assert model.coefficients()[0] == pytest.approx((SPARSE + 2 * SPARSE.T) @ start)


def test_a_table_of_matrices_is_read_by_time_and_its_end_is_noticed():
    tables = np.random.default_rng(0).random((3, 12, 12)) / 10

    def drift(t, x, p):
        return {"I": (p.T - p.U)[np.floor(t).astype(int)] @ x.I}

    model = ed.Model(
        drift, initial={"I": np.ones(12)}, parameters={"T": tables, "U": -tables}, t_end=3
    )
    wanted = expm(2 * tables[1]) @ expm(2 * tables[0]).sum(axis=1)
    run = ed.simulate(model, t_end=2, dt=0.02, solver="compiled:rk4_euler", error=None)
    assert run["I"][0, -1] == pytest.approx(wanted)
    assert not timing_doubts(model, 3)
    assert note_of(timing_doubts(model, 4), read_past_last_row)["rows"] == 3
