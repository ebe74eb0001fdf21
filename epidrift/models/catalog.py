"""The built-in models. Each is declared as a user would declare it, and traced on first use."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from epidrift.console import for_console
from epidrift.errors import EpidriftError, unknown
from epidrift.models.events import Event
from epidrift.models.forecasting import cases_deaths
from epidrift.models.model import Model
from epidrift.models.transitions import Transition


def sir_vital() -> Model:
    """SIR with births, deaths and a noisy transmission rate (Dal Cin 2023)."""

    def drift(t: Any, x: Any, p: Any) -> Any:
        infection = p.beta * x.S * x.I
        return {
            "S": p.Lambda - p.mu * x.S - infection,
            "I": infection - (p.mu + p.gamma + p.epsilon) * x.I,
            "R": p.gamma * x.I - p.mu * x.R,
        }

    return Model(
        drift,
        _noisy_transmission,
        initial={"S": 0.8, "I": 0.19, "R": 0.01},
        parameters={"Lambda": 1, "mu": 1, "beta": 3, "gamma": 0.8, "epsilon": 0.2, "sigma": 0.5},
        infected="I",
        t_end=10,
        nonnegative=True,
        name="sir-vital",
        state_unit="share of the population",
    )


def _noisy_transmission(t: Any, x: Any, p: Any) -> Any:
    shock = p.sigma * x.S * x.I
    return {"W": {"S": -shock, "I": shock}}


def sird_peru() -> Model:
    """SIRD for COVID-19 in Peru, with noise proportional to each state (Quispe and Rubio 2024)."""

    def drift(t: Any, x: Any, p: Any) -> Any:
        infection = p.lam * x.S * x.I
        return [-infection, infection - (p.gamma + p.mu) * x.I, p.gamma * x.I, p.mu * x.I]

    def diffusion(t: Any, x: Any, p: Any) -> Any:
        return {f"W_{state}": {state: p[f"sigma_{state}"] * x[state]} for state in "SIRD"}

    return Model(
        drift,
        diffusion,
        initial={"S": 32_625_831, "I": 116, "R": 0, "D": 1},
        parameters={"lam": 4.24404e-9, "gamma": 0.0457600061, "mu": 0.001990281}
        | {f"sigma_{state}": 0.05 for state in "SIRD"},
        infected="I",
        t_end=365,
        nonnegative=True,
        name="sird-peru",
        time_unit="days",
        state_unit="people",
    )


def sir_demographic() -> Model:
    """SIR among 1,000 people, with the noise of single infections and recoveries (Frost 2020)."""
    return Model.from_transitions(
        [
            ("S", "I", lambda t, x, p: p.beta * p.c * x.S * x.I / (x.S + x.I + x.R)),
            ("I", "R", lambda t, x, p: p.gamma * x.I),
        ],
        initial={"S": 990, "I": 10, "R": 0},
        parameters={"beta": 0.05, "c": 10, "gamma": 0.25},
        infected="I",
        t_end=40,
        name="sir-demographic",
        time_unit="days",
        state_unit="people",
    )


def sir_stratonovich() -> Model:
    """SIR with a noisy transmission rate, read as Stratonovich (Lanconelli and Mori 2022)."""

    def drift(t: Any, x: Any, p: Any) -> Any:
        infection = p.beta * x.S * x.I
        return {
            "S": p.mu - p.mu * x.S - infection,
            "I": infection - (p.gamma + p.mu) * x.I,
            "R": p.gamma * x.I - p.mu * x.R,
        }

    return Model(
        drift,
        _noisy_transmission,
        initial={"S": 0.6, "I": 0.4, "R": 0},
        parameters={"beta": 0.9, "gamma": 0.4, "mu": 0.3, "sigma": 0.75},
        infected="I",
        t_end=20,
        calculus="stratonovich",
        nonnegative=True,
        name="sir-stratonovich",
        state_unit="share of the population",
    )


def sir_saturated() -> Model:
    """SIR with logistic growth, saturated incidence and linear noise (El Berrai 2016)."""
    return _saturated("sir-saturated", lambda state: state)


def sir_saturated_exp() -> Model:
    """The saturated SIR with exponential noise, which does not vanish at zero (El Berrai 2016)."""
    return _saturated("sir-saturated-exp", np.exp)


def _saturated(name: str, amplitude: Callable[[Any], Any]) -> Model:
    """The saturated SIR, where the noise on each state is σ times `amplitude` of that state."""

    def drift(t: Any, x: Any, p: Any) -> Any:
        infection = p.alpha * x.S * x.I / (1 + p.a * x.I)
        return {
            "S": p.r * x.S * (1 - x.S / p.k) - infection,
            "I": infection - p.gamma * x.I,
            "R": p.gamma * x.I - p.delta * x.R,
        }

    def diffusion(t: Any, x: Any, p: Any) -> Any:
        return {f"W_{state}": {state: p[f"sigma_{state}"] * amplitude(x[state])} for state in "SIR"}

    return Model(
        drift,
        diffusion,
        initial={"S": 1.0093, "I": 2.1807, "R": 1.2679},
        parameters={"k": 100, "r": 0.5, "a": 2.3, "alpha": 1.49, "gamma": 0.25, "delta": 0.43}
        | {"sigma_S": 0.12, "sigma_I": 0.1, "sigma_R": 0.21},
        infected="I",
        t_end=20,
        nonnegative=True,
        name=name,
    )


def seir() -> Model:
    """SEIR with births, deaths and a noisy transmission rate."""

    def drift(t: Any, x: Any, p: Any) -> Any:
        infection = p.beta * x.S * x.I
        return {
            "S": p.mu - p.mu * x.S - infection,
            "E": infection - (p.kappa + p.mu) * x.E,
            "I": p.kappa * x.E - (p.gamma + p.mu) * x.I,
            "R": p.gamma * x.I - p.mu * x.R,
        }

    def diffusion(t: Any, x: Any, p: Any) -> Any:
        shock = p.sigma * x.S * x.I
        return {"W": {"S": -shock, "E": shock}}

    return Model(
        drift,
        diffusion,
        initial={"S": 0.98, "E": 0.01, "I": 0.01, "R": 0},
        parameters={"beta": 0.5, "kappa": 0.25, "gamma": 0.2, "mu": 0.001, "sigma": 0.1},
        infected=["E", "I"],
        t_end=120,
        nonnegative=True,
        name="seir",
        time_unit="days",
        state_unit="share of the population",
    )


def seir_age() -> Model:
    """SEIR in four age groups, with a contact matrix and a lockdown. The values are made up."""

    def exposure(t: Any, x: Any, p: Any) -> Any:
        locked = (p.lockdown_start <= t) & (t < p.lockdown_end)
        return np.where(locked, p.lockdown_contacts, 1) * x.S * (p.contacts @ (x.I / p.N))

    def drift(t: Any, x: Any, p: Any) -> Any:
        infection = p.beta * exposure(t, x, p)
        onset, recovery = p.kappa * x.E, p.gamma * x.I
        return {"S": -infection, "E": infection - onset, "I": onset - recovery, "R": recovery}

    def diffusion(t: Any, x: Any, p: Any) -> Any:
        shocks = np.diag(p.sigma * exposure(t, x, p))  # one column, and so one source, per group
        return {"W": {"S": -shocks, "E": shocks}}

    people = np.array([240_000, 300_000, 280_000, 180_000])
    seeded = np.array([0, 500, 500, 0])
    contacts = [[8, 3, 2.1, 0.6], [2.4, 6, 2.8, 0.9], [1.8, 3, 4, 1.35], [0.8, 1.5, 2.1, 2.5]]
    return Model(
        drift,
        diffusion,
        initial={"S": people - 2 * seeded, "E": seeded, "I": seeded, "R": np.zeros(4)},
        parameters={"beta": 0.04, "kappa": 0.25, "gamma": 0.2, "sigma": 0.01}
        | {"lockdown_start": 30, "lockdown_end": 60, "lockdown_contacts": 0.5}
        | {"contacts": contacts, "N": people},
        infected=["E", "I"],
        t_end=150,
        nonnegative=True,
        name="seir-age",
        time_unit="days",
        state_unit="people",
    )


def measles_pulse() -> Model:
    """Measles with births, and a fraction of the susceptible vaccinated in regular pulses."""

    def pulse(t: Any, x: Any, p: Any) -> Any:
        return {"S": (1 - p.coverage) * x.S, "R": x.R + p.coverage * x.S}

    return Model.from_transitions(
        [
            (None, "S", lambda t, x, p: p.mu * p.N),
            Transition({"S": -1, "I": 1, "cases": 1}, lambda t, x, p: p.beta * x.S * x.I / p.N),
            ("I", "R", lambda t, x, p: p.gamma * x.I),
            *((state, None, lambda t, x, p, state=state: p.mu * x[state]) for state in "SIR"),
        ],
        initial={
            "S": lambda p: 0.06 * p.N,
            "I": lambda p: 6e-4 * p.N,
            "R": lambda p: 0.9394 * p.N,
            "cases": 0,
        },
        parameters={"N": 1e7, "beta": 442, "gamma": 26, "mu": 0.02, "coverage": 0.2, "period": 1},
        events=[Event(pulse, at=2, every=lambda p: p.period)],
        outputs={"Rt": lambda t, x, p: p.beta * x.S / ((p.gamma + p.mu) * p.N)},
        infected="I",
        t_end=3,
        name="measles-pulse",
        time_unit="years",
        state_unit="people",
    )


def sir_switching() -> Model:
    """SIR whose transmission switches between two regimes, with sudden jumps in the infected."""

    def drift(t: Any, x: Any, p: Any) -> Any:
        infection = (p.beta_low + (p.beta_high - p.beta_low) * x.high) * x.S * x.I
        return {
            "S": p.mu - p.mu * x.S - infection,
            "I": infection - (p.gamma + p.mu) * x.I,
            "R": p.gamma * x.I - p.mu * x.R,
            "high": 0,
        }

    def gathering(t: Any, x: Any, p: Any) -> Any:
        infected = p.jump * x.S * x.I
        return {"S": x.S - infected, "I": x.I + infected}

    return Model(
        drift,
        _noisy_transmission,
        initial={"S": 0.95, "I": 0.05, "R": 0, "high": 0},
        parameters={"beta_low": 0.2, "beta_high": 0.8, "gamma": 0.25, "mu": 0.05, "sigma": 0.1}
        | {"up": 0.1, "down": 0.2, "jump": 0.5, "gatherings": 0.1},
        events=[
            Event(
                lambda t, x, p: {"high": 1 - x.high},
                rate=lambda t, x, p: np.where(x.high, p.down, p.up),
            ),
            Event(gathering, rate=lambda t, x, p: p.gatherings),
        ],
        infected="I",
        t_end=60,
        nonnegative=True,
        name="sir-switching",
        time_unit="days",
        state_unit="share of the population",
    )


def gbm() -> Model:
    """Geometric Brownian motion, whose exact solution is known."""
    return Model(
        lambda t, x, p: {"X": p.mu * x.X},
        lambda t, x, p: {"W": {"X": p.sigma * x.X}},
        initial={"X": 1},
        parameters={"mu": 0.5, "sigma": 0.8},
        t_end=1,
        exact=_gbm_solution,
        name="gbm",
    )


def _gbm_solution(t: Any, x0: Any, p: Any, W: Any) -> Any:
    return {"X": x0.X * np.exp((p.mu - p.sigma**2 / 2) * t + p.sigma * W.W)}


def ornstein_uhlenbeck() -> Model:
    """The Ornstein–Uhlenbeck process: additive noise about a mean."""
    return Model(
        lambda t, x, p: {"X": p.theta * (p.mu - x.X)},
        lambda t, x, p: {"W": {"X": p.sigma}},
        initial={"X": 1},
        parameters={"theta": 1, "mu": 0, "sigma": 0.5},
        t_end=5,
        name="ou",
    )


class UnknownModelError(EpidriftError, KeyError):
    """A name is not in the catalogue. It is also a KeyError, so that `in` and `get` work."""

    __str__ = ValueError.__str__  # That of KeyError would put the message in quotes.


class Catalog(Mapping[str, Model]):
    """The built-in models, by name."""

    def __init__(self, declarations: Mapping[str, Callable[[], Model]]) -> None:
        self._declarations = declarations
        self._models: dict[str, Model] = {}

    def __getitem__(self, name: str) -> Model:
        if name not in self._declarations:
            raise UnknownModelError(str(unknown("model", name, self)))
        if name not in self._models:
            self._models[name] = self._declarations[name]()
        return self._models[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._declarations)

    def __len__(self) -> int:
        return len(self._declarations)

    def summaries(self) -> dict[str, str]:
        """One line on each model, for which none has to be traced."""
        return {name: declare.__doc__ or "" for name, declare in self._declarations.items()}

    @for_console
    def __repr__(self) -> str:
        return "\n".join(f"{name:<19}{summary}" for name, summary in self.summaries().items())


catalog = Catalog(
    {
        "sir-vital": sir_vital,
        "sird-peru": sird_peru,
        "sir-demographic": sir_demographic,
        "sir-stratonovich": sir_stratonovich,
        "sir-saturated": sir_saturated,
        "sir-saturated-exp": sir_saturated_exp,
        "seir": seir,
        "seir-age": seir_age,
        "measles-pulse": measles_pulse,
        "sir-switching": sir_switching,
        "cases-deaths": cases_deaths,
        "gbm": gbm,
        "ou": ornstein_uhlenbeck,
    }
)
