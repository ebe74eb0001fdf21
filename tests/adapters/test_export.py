"""The libraries' own problems, solved with nothing but the library."""

import copy
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
import scipy.stats
import sdeint
import torch
import torchsde
from problems import unchecked
from scipy.special import expit

import epidrift as ed

STEPS = 40
# Between them they have each noise class, arrays, a root, and a rate that jumps in time.
CATALOGUED = [
    "gbm",
    "ou",
    "sir-vital",
    "sir-stratonovich",
    "sird-peru",
    "sir-demographic",
    "seir-age",
]
MODELS = {name: ed.catalog[name] for name in [*CATALOGUED, "sir-saturated-exp"]} | {
    "correlated": ed.Model(
        lambda t, x, p: [-x.X, -p.f * x.Y],
        lambda t, x, p: np.diag([0.3 * x.X, np.where(t < 0.5, 0.2, 0.4)]),
        initial={"X": 1, "Y": 2},
        parameters={"f": 0.7},
        correlation=-0.6,
        t_end=4,
    ),
    "crossing zero": ed.Model(
        lambda t, x, p: 0.1 - x.X,
        lambda t, x, p: 2 * np.sqrt(x.X),
        initial={"X": 0.01},
        nonnegative=True,
    ),
}


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


class GivenNoise(torchsde.BaseBrownian):
    dtype, device, levy_area_approximation = torch.float64, "cpu", "none"

    def __init__(self, dW, dt):
        self.dW, self.dt = torch.tensor(dW), dt

    shape = property(lambda self: (len(self.dW), self.dW.shape[2]))

    def __call__(self, ta, tb=None, return_U=False, return_A=False):
        return self.dW[:, round(float(ta) / self.dt)]

    def __repr__(self):
        return "given noise"


def by_diffrax(problem, dW, dt, args=None, solver=None):
    times = dt * jnp.arange(len(dW) + 1)
    path = diffrax.LinearInterpolation(times, np.insert(dW.cumsum(axis=0), 0, 0, axis=0))
    return diffrax.diffeqsolve(
        problem.terms(path),
        solver or diffrax.Euler(),
        times[0],
        times[-1],
        None,
        problem.y0,
        args or problem.args,
        stepsize_controller=diffrax.StepTo(times),
        max_steps=len(dW),
    ).ys[-1]


def by_torchsde(sde, dW, dt, method="euler"):
    ts = torch.tensor([0, dt * len(dW)], dtype=torch.float64)
    return torchsde.sdeint(sde, sde.y0, ts, GivenNoise(dW[None], dt), method, dt)[-1, 0]


def by_sdeint(problem, dW, dt, scheme=sdeint.itoEuler):
    return scheme(problem.f, problem.G, problem.y0, dt * np.arange(len(dW) + 1), dW=dW)[-1]


def solved(library, model, dW, dt, calculus, heun=False):
    if library == "diffrax":
        solver = diffrax.Heun() if heun else None
        return np.asarray(by_diffrax(ed.to_diffrax(model, calculus=calculus), dW, dt, None, solver))
    if library == "torchsde":
        sde = ed.to_torchsde(model, calculus=calculus).double()
        return by_torchsde(sde, dW, dt, "heun" if heun else "euler").detach().numpy()
    scheme = sdeint.stratHeun if heun else sdeint.itoEuler
    return by_sdeint(ed.to_sdeint(model, calculus=calculus), dW, dt, scheme)


def noise(model, steps=STEPS):
    """A step that is a power of two, so that the libraries' clocks add up exactly."""
    dt = 2.0 ** np.floor(np.log2(model.t_end / 100))
    return np.random.default_rng(1).normal(0, dt**0.5, (steps, len(model.sources))), dt


def reference(model, dW, dt, scheme):
    options = {"increments": dW[None], "solver": f"reference:{scheme}"}
    return unchecked(model, t_end=dt * len(dW), **options).values[0, -1]


@pytest.mark.parametrize("library", ["diffrax", "torchsde", "sdeint"])
@pytest.mark.parametrize("name", MODELS)
def test_euler_in_the_library_is_the_reference_euler(library, name, x64):
    model = MODELS[name]
    dW, dt = noise(model, 8 if name == "sir-saturated-exp" else STEPS)  # which soon explodes
    found = solved(library, model, dW, dt, "ito")
    found = np.maximum(found, 0) if model.sde.equations.nonnegative else found
    assert found == pytest.approx(reference(model, dW, dt, "euler"), rel=1e-11)


@pytest.mark.parametrize("library", ["diffrax", "torchsde", "sdeint"])
@pytest.mark.parametrize(
    ("name", "calculus"), [("gbm", "Stratonovich"), ("sir-stratonovich", None)]
)
def test_the_calculus_carries_over(library, name, calculus, x64):
    dW, dt = noise(MODELS[name])
    found = solved(library, MODELS[name], dW, dt, calculus, heun=True)
    assert found == pytest.approx(reference(MODELS[name], dW, dt, "heun"), rel=1e-11)


def test_the_noise_class_carries_over():
    kinds = ["additive", "scalar", "diagonal", "commutative", "general"]
    modules = [ed.to_torchsde(getattr(problems, kind)()) for kind in kinds]
    assert [sde.noise_type for sde in modules] == [*kinds[:3], "general", "general"]
    assert [sde.noise_size for sde in modules] == [2, 1, 3, 2, 2]
    diagonal = modules[2].g(0.0, modules[2].y0)[0]
    assert diagonal.tolist() == pytest.approx([1 + np.cos(1.5) / 2, 1, 0])


def test_diffrax_accepts_additive_noise_as_such(x64):
    problem = ed.to_diffrax(ed.catalog["ou"].with_parameters(sigma=0))
    area = diffrax.SpaceTimeLevyArea
    path = diffrax.VirtualBrownianTree(0, 1, 0.01, (), jax.random.key(0), levy_area=area)
    found = diffrax.diffeqsolve(problem.terms(path), diffrax.ShARK(), 0, 1, 0.02, problem.y0)
    assert found.ys.item() == pytest.approx(np.exp(-1), rel=0.02**2)


def adaptive_diffrax(model, paths):
    problem = ed.to_diffrax(model, calculus="stratonovich")

    def solve(key):
        path = diffrax.VirtualBrownianTree(0, 1, 1e-4, problem.noise_shape, key)
        controller = diffrax.PIDController(1e-3, 1e-5, pcoeff=0.1, icoeff=0.3)
        terms, y0 = problem.terms(path), problem.y0
        return diffrax.diffeqsolve(
            terms, diffrax.Heun(), 0, 1, 0.01, y0, problem.args, stepsize_controller=controller
        ).ys[-1]

    return np.asarray(jax.vmap(solve)(jax.random.split(jax.random.key(2), paths)))


def adaptive_torchsde(model, paths):
    sde = ed.to_torchsde(model, calculus="ito").double()
    shape = {"size": (paths, sde.noise_size), "dtype": torch.float64}
    noise = torchsde.BrownianInterval(
        0, 1, entropy=2, levy_area_approximation="space-time", **shape
    )
    with torch.no_grad():
        y0, options = sde.y0.expand(paths, -1), {"adaptive": True, "rtol": 1e-3, "dt": 0.05}
        return torchsde.sdeint(sde, y0, [0.0, 1.0], noise, "srk", **options)[-1].numpy()


# Each library solves a model that was declared in the other calculus.
@pytest.mark.parametrize(
    ("solve", "name"), [(adaptive_diffrax, "gbm"), (adaptive_torchsde, "sir-stratonovich")]
)
def test_adaptive_steps_agree_in_distribution(solve, name, x64):
    model, paths = MODELS[name], 500
    fixed = unchecked(model, t_end=1, paths=20 * paths, seed=3, save_at=[1]).values[:, 0]
    for ours, theirs in zip(fixed.T, solve(model, paths).T, strict=True):
        assert scipy.stats.ks_2samp(ours, theirs).pvalue > 1e-4
        problems.assert_within(theirs.mean(), ours.mean(), ours.std() * (1.05 / paths) ** 0.5)


@pytest.mark.parametrize(
    "model",
    # With none recovered, and then with no case at all, roots sit at zero.
    [MODELS["sir-demographic"], MODELS["sir-demographic"].with_initial(I=0)],
)
def test_gradients_agree_with_finite_differences(model, x64):
    dW, dt = noise(model)

    def outcome(name, shift):
        moved = model.with_parameters(**{name: model.parameters[name] + shift})
        return reference(moved, dW, dt, "euler")[2]

    wanted = {
        name: (outcome(name, 1e-7) - outcome(name, -1e-7)) / 2e-7 for name in model.parameters
    }
    problem, sde = ed.to_diffrax(model), ed.to_torchsde(model).double()
    by_jax = jax.grad(lambda args: by_diffrax(problem, dW, dt, args)[2])(problem.args)
    by_torchsde(sde, dW, dt)[2].backward()
    by_torch = {name: parameter.grad for name, parameter in sde.named_parameters()}
    for found in (by_jax, by_torch):
        assert {k: float(v) for k, v in found.items()} == pytest.approx(wanted, rel=1e-5, abs=1e-7)


def test_no_gradient_is_nan_at_a_root_a_guarded_division_or_a_steep_switch():
    def drift(t, x, p):
        share = np.where(x.X + x.Y > 0, p.a * x.X / (x.X + x.Y), 0)
        return [share + x.X**p.a, expit(p.a * (t - 400)) + np.where(t < 1, 0, np.exp(400 * p.a))]

    model = ed.Model(
        drift,
        lambda t, x, p: [[np.sqrt(p.a * x.X)], [0]],
        initial={"X": 1, "Y": 0},
        parameters={"a": 0.5},
        nonnegative=True,
    )
    problem, sde = ed.to_diffrax(model), ed.to_torchsde(model)

    def total(y, args):
        return problem.drift(0, y, args).sum() + problem.diffusion(0, y, args).sum()

    by_state, by_parameter = jax.grad(total, (0, 1))(jnp.zeros(2), problem.args)
    y = torch.zeros(1, 2, requires_grad=True)
    (sde.f(0, y).sum() + sde.g(0, y).sum()).backward()
    assert [*by_state, by_parameter["a"], *y.grad[0].tolist(), sde.a.grad.item()] == [0] * 6


def test_the_dtype_and_the_device_are_the_callers_and_no_global_state_changes():
    model = MODELS["seir-age"]
    before = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    problem, sde, plain = ed.to_diffrax(model), ed.to_torchsde(model), ed.to_sdeint(model)
    assert problem.y0.dtype == problem.diffusion(40, problem.y0).dtype == jnp.float32
    assert sde.y0.dtype == sde.beta.dtype == sde.g(40, sde.y0).dtype == torch.float32
    assert sde.f(40, sde.y0.double()).dtype == torch.float64
    assert plain.G(plain.y0.astype(np.float32), 40).dtype == np.float32
    with jax.enable_x64(True):
        assert ed.to_diffrax(model).y0.dtype == jnp.float64
        assert problem.drift(40, problem.y0).dtype == jnp.float32
    elsewhere = copy.deepcopy(sde).to("meta")
    assert elsewhere.f(40, elsewhere.y0).device == elsewhere.g(40, elsewhere.y0).device
    assert elsewhere.g(40, elsewhere.y0).is_meta
    assert not jax.config.jax_enable_x64
    assert torch.get_default_dtype() == torch.float32
    assert before[0].equal(torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])  # noqa: NPY002


def test_double_restores_the_models_numbers_and_keeps_trained_ones():
    sde = ed.to_torchsde(MODELS["sir-vital"])
    with torch.no_grad():
        sde.beta.fill_(2.5)
    assert (sde.double().gamma.item(), sde.beta.item(), sde.y0[0, 1].item()) == (0.8, 2.5, 0.19)
    assert dict(ed.to_torchsde(MODELS["correlated"]).named_parameters()).keys() == {"f_"}


def test_a_model_without_noise_is_an_ode(x64):
    decay = ed.Model(lambda t, x, p: -x.X, initial={"X": 1})
    problem, sde, plain = ed.to_diffrax(decay), ed.to_torchsde(decay), ed.to_sdeint(decay)
    found = [
        diffrax.diffeqsolve(problem.terms(), diffrax.Euler(), 0, 1, 0.125, problem.y0).ys.item(),
        torchsde.sdeint(sde, sde.y0, [0.0, 1.0], method="euler", dt=0.125)[-1].item(),
        sdeint.itoEuler(plain.f, plain.G, plain.y0, np.linspace(0, 1, 9))[-1].item(),
    ]
    assert found == pytest.approx([0.875**8] * 3)


def test_bad_input_is_named(monkeypatch):
    model = MODELS["seir-age"]
    problem, sde, plain = ed.to_diffrax(model), ed.to_torchsde(model), ed.to_sdeint(model)
    one_source = diffrax.VirtualBrownianTree(0, 1, 0.1, (), jax.random.key(0))
    monkeypatch.setitem(sys.modules, "sdeint", None)
    for message, call in {
        r"shape \(4,\), one entry for each": lambda: problem.terms(one_source),
        "must be a diffrax path": problem.terms,
        "Did you mean 'beta'": lambda: problem.drift(0, problem.y0, {"Beta": 1}),
        r"'N' has shape \(2,\)": lambda: problem.drift(0, problem.y0, {"N": [1, 2]}),
        "args must map": lambda: problem.drift(0, problem.y0, (1, 2)),
        "use jax.vmap": lambda: problem.drift(0, jnp.ones((16, 16))),
        r"shape \(paths, 16\)": lambda: sde.f(0, sde.y0[0]),
        "y is uint64": lambda: plain.f(plain.y0.astype(np.uint64), 0),
        "Unknown calculus": lambda: ed.to_diffrax(model, calculus="strat"),
        "must be a Model": lambda: ed.to_torchsde("gbm"),
        r"pip install 'epidrift\[sdeint\]'": lambda: ed.to_sdeint(model),
    }.items():
        with pytest.raises(ed.EpidriftError, match=message):
            call()


@pytest.mark.parametrize(("power", "K"), [(4, 1e5), (3, 3e6), (6, 2e3), (4, 1e7)])
def test_a_converted_drift_does_not_overflow_float32(power, K):
    def hill(t, x, p):
        return 0.3 * x.I * p.K**power / (p.K**power + x.I**power)

    model = ed.Model(hill, hill, initial={"I": K}, parameters={"K": K})
    problem = ed.to_diffrax(model, calculus="stratonovich")
    sde = ed.to_torchsde(model, calculus="stratonovich")
    wanted = 0.15 * K * (1 - 0.3 * (0.5 - power / 4) / 2)  # g − g g′ / 2, at I = K
    found = [problem.drift(0, problem.y0).item(), sde.f(0, sde.y0).item()]
    assert found == pytest.approx([wanted] * 2, rel=1e-5)
