"""A seeded generator of ordinary epidemic models, each with a solver of its own.

A model is drawn as a table of flows. It is then stated twice: to epidrift as a user would state it,
and to the short solver below, which shares no formulas, grids or kernels with epidrift.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np

import epidrift as ed

NOISES = ("none", "additive", "transmission", "proportional", "correlated", "demographic")
_LINEAR, _INFECTION, _BIRTH, _CAMPAIGN = range(4)
_RK4 = ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0))


class Flow(NamedTuple):
    origin: str | None
    target: str | None
    rate: float
    kind: int = _LINEAR


@dataclass(frozen=True)
class Epidemic:
    """Times and rates are in units of which a day lasts `day`. A span is (start, end)."""

    initial: dict[str, float]
    flows: list[Flow]
    population: float
    visitors: float
    day: float
    t_end: float
    season: float
    lockdown: tuple[float, float] | None
    weekends: bool
    campaign: tuple[float, float] | None
    noise: str
    sigma: float

    @property
    def reversion(self) -> float:
        """Of log β, which is the state Y where the noise is additive."""
        return 0.1 / self.day


def draw(seed: int) -> Epidemic:
    generator = np.random.default_rng(seed)

    def spread(low: float, high: float) -> float:
        return math.exp(generator.uniform(math.log(low), math.log(high)))

    def chance(share: float) -> bool:
        return bool(generator.random() < share)

    noise, days = NOISES[seed % len(NOISES)], float(round(spread(21, 30 * 365)))
    counted = noise == "demographic"
    population = (
        1.0 if chance(0.25) and not counted else round(spread(1e4 if counted else 100, 1e8))
    )
    seeded = population * spread(1e-6, 1e-2)
    seeded = round(max(seeded, 50)) if counted else max(seeded, 1.0 * (population > 1))
    recovery = 1 / spread(2, 14)
    latent = [f"E{k}" for k in range(generator.choice([0, 0, 1, 1, 2]))]
    chain, recovered = [*latent, "I"], "S" if chance(0.15) else "R"
    flows = [Flow("S", chain[0], recovery * spread(1.2, 8), _INFECTION)]
    for stage, following in zip(latent, chain[1:], strict=True):
        fast = min(spread(2, 100), 5e4 / days)
        flows.append(Flow(stage, following, fast if chance(0.25) else 1 / spread(1, 8)))
    flows.append(Flow("I", recovered, recovery))
    if chance(0.3):
        flows += [Flow("I", "H", recovery * spread(0.01, 0.2)), Flow("H", recovered, 0.1)]
        flows += [Flow("H", "D", 0.02)] * chance(0.6)
    if recovered == "R" and chance(0.4):
        flows.append(Flow("R", "S", 1 / spread(90, 1500)))
    campaign = None
    if chance(0.3):
        start, length = round(generator.uniform(1, min(days, 350))), generator.choice([1, 1, 3, 7])
        campaign = start, start + length
        covered = -math.log(1 - generator.uniform(0.1, 0.8)) / length
        flows.append(Flow("S", "R" if noise == "additive" else "V", covered, _CAMPAIGN))
    names = list(dict.fromkeys(name for flow in flows for name in flow[:2] if name))
    if days > 1000 and chance(0.8):
        turnover = 1 / (365 * spread(30, 80))
        flows.append(Flow(None, "S", turnover * population, _BIRTH))
        flows += [Flow(name, None, turnover) for name in names if name != "D"]
    closed = generator.uniform(0.05, 0.5) * min(days, 200) + np.array([0, spread(7, 120)])
    day = 1 / 365 if chance(0.3) else 1.0
    sigma = {
        "additive": generator.uniform(0.01, 0.1) / math.sqrt(day),
        "transmission": generator.uniform(0.02, 0.3) * math.sqrt(day),
    }.get(noise, generator.uniform(0.05, 0.5) / math.sqrt(days * day))
    return Epidemic(
        dict.fromkeys(names, 0.0) | {"S": population - seeded, "I": seeded},
        [flow._replace(rate=flow.rate / day) for flow in flows],
        population,
        visitors=population * spread(1e-6, 1e-4) * (days > 365 and chance(0.7)),
        day=day,
        t_end=days * day,
        season=generator.uniform(0.05, 0.3) * chance(0.45),
        lockdown=tuple(day * closed.round()) if chance(0.35) else None,
        weekends=chance(0.1),
        campaign=campaign and (day * campaign[0], day * campaign[1]),
        noise=noise,
        sigma=sigma,
    )


def declared(epidemic: Epidemic) -> ed.Model:
    """As a user would write it."""
    e, names = epidemic, list(epidemic.initial)
    parameters = {f"k{place}": flow.rate for place, flow in enumerate(e.flows)}
    parameters |= {"N": e.population, "visitors": e.visitors, "day": e.day, "sigma": e.sigma}
    parameters |= {"season": e.season, "reversion": e.reversion}
    parameters |= zip(("shut", "opened"), e.lockdown or (), strict=False)
    parameters |= zip(("first", "last"), e.campaign or (), strict=False)

    def rate(place: int) -> Any:
        origin, _, _, kind = e.flows[place]

        def flow(t: Any, x: Any, p: Any) -> Any:
            size = p[f"k{place}"] * (x[origin] if origin else 1)
            if kind == _CAMPAIGN:
                in_year = t % (365 * p.day)
                return np.where((in_year >= p.first) & (in_year < p.last), size, 0)
            if kind != _INFECTION:
                return size
            if e.season:
                size *= 1 + p.season * np.cos(2 * np.pi * t / (365 * p.day))
            if e.lockdown:
                size *= np.where((t > p.shut) & (t <= p.opened), 0.3, 1)
            if e.weekends:
                size *= np.where((t // p.day) % 7 >= 5, 0.6, 1)
            return size * (np.exp(x.Y) if e.noise == "additive" else 1) * (x.I + p.visitors) / p.N

        return flow

    transitions = [(flow.origin, flow.target, rate(place)) for place, flow in enumerate(e.flows)]
    shared: dict[str, Any] = {"parameters": parameters, "t_end": e.t_end, "nonnegative": names}
    shared["outputs"] = {"prevalence": lambda t, x, p: x.I / p.N}
    if e.noise == "demographic":
        return ed.Model.from_transitions(transitions, initial=e.initial, **shared)

    def drift(t: Any, x: Any, p: Any) -> Any:
        change = dict.fromkeys(names, 0.0)
        for origin, target, flow in transitions:
            for name, sign in ((origin, -1), (target, 1)):
                if name:
                    change[name] += sign * flow(t, x, p)
        return change | ({"Y": -p.reversion * x.Y} if e.noise == "additive" else {})

    def diffusion(t: Any, x: Any, p: Any) -> Any:
        if e.noise == "additive":
            return {"W": {"Y": p.sigma}}
        if e.noise == "transmission":
            _, target, flow = transitions[0]
            return {"W": {"S": -p.sigma * flow(t, x, p), target: p.sigma * flow(t, x, p)}}
        return {f"W{name}": {name: p.sigma * x[name]} for name in names}

    initial = e.initial | ({"Y": 0.0} if e.noise == "additive" else {})
    if e.noise == "correlated":
        shared["correlation"] = _correlation(e)
    return ed.Model(drift, None if e.noise == "none" else diffusion, initial=initial, **shared)


def _correlation(epidemic: Epidemic) -> Any:
    shared = 0.5 * (epidemic.noise == "correlated")
    return shared + (1 - shared) * np.eye(len(epidemic.initial))


class FineSolver:
    """RK4 for the drift, between the halves of an Euler step of the noise.

    Coefficients are taken at the positive part of each compartment.
    """

    def __init__(self, epidemic: Epidemic, paths: int) -> None:
        e, names = epidemic, [*epidemic.initial, "Y", None]
        self._e, self._infected = e, names.index("I")
        self.x = np.repeat([[e.initial.get(name or "", 0.0)] for name in names], paths, axis=1)
        self._flows = np.array(
            [[names.index(f.origin), names.index(f.target), f.kind] for f in e.flows]
        )
        self.mixing = np.linalg.cholesky(_correlation(e))

    @property
    def states(self) -> Any:
        compartments = np.maximum(self.x[:-2], 0)
        return np.vstack([compartments, self.x[-2:-1]][: 1 + (self._e.noise == "additive")])

    def advance(self, t: Any, dW: Any) -> Any:
        """Through some times, on independent increments of (steps, sources, paths).

        It returns I after each step, as (steps, paths).
        """
        e = self._e
        stages = t[:-1, None] + np.diff(t)[:, None] * np.array([0, 0.5, 0.5, 1])
        factors = np.ones((4, *stages.shape))
        factors[_INFECTION] += e.season * np.cos(2 * np.pi * stages / (365 * e.day))
        factors[_INFECTION] *= 1 - 0.7 * _covered(t, e.lockdown, math.inf)
        weekend = (5 * e.day, 7 * e.day) if e.weekends else None
        factors[_INFECTION] *= 1 - 0.4 * _covered(t, weekend, 7 * e.day)
        factors[_CAMPAIGN] *= _covered(t, e.campaign, 365 * e.day)
        rates = np.array([flow.rate * factors[flow.kind] for flow in e.flows]).transpose(1, 2, 0)
        numbers = float(e.population), e.visitors, e.reversion, e.sigma
        dW = np.ascontiguousarray(self.mixing @ dW if e.noise == "correlated" else dW)
        layout = self._flows, self._infected, NOISES.index(e.noise)
        infected = np.empty((len(dW), self.x.shape[1]))
        _steps(self.x, np.diff(t), np.ascontiguousarray(rates), dW, layout, numbers, infected)
        return np.maximum(infected, 0)


def _covered(t: Any, span: tuple[float, float] | None, period: float) -> Any:
    """The share of each step that lies in a span, which repeats."""
    if span is None:
        return 0.0
    periods, within = np.divmod(t, period)
    so_far = periods * (span[1] - span[0]) + np.clip(within, *span)
    return (np.diff(so_far) / np.diff(t))[:, None]


@numba.njit(nogil=True, error_model="numpy")
def _steps(x: Any, dts: Any, rates: Any, dW: Any, layout: Any, numbers: Any, out: Any) -> None:
    """The last two rows of x are Y, and a place for births and deaths."""
    (flows, infected, noise), (_, _, reversion, sigma) = layout, numbers
    rows, paths = x.shape
    trial, total, slope, kick = x.copy(), x.copy(), x.copy(), x.copy()
    sizes, ones = np.empty((len(flows), paths)), np.ones(paths)
    for step, dt in enumerate(dts):
        kick.fill(0)
        _flow_sizes(sizes, x, rates[step, 0], layout, numbers)
        for source in range(dW.shape[1]):
            if noise == 1:
                _add(kick[-2], sigma / 2, dW[step, source], ones)
            elif noise in (3, 4):
                _add(kick[source], sigma / 2, dW[step, source], np.maximum(x[source], 0))
            else:
                size = sigma * sizes[source] if noise == 2 else np.sqrt(sizes[source])
                _add(kick[flows[source, 0]], -0.5, dW[step, source], size)
                _add(kick[flows[source, 1]], 0.5, dW[step, source], size)
        for row in range(rows):
            for path in range(paths):
                x[row, path] += kick[row, path]
                trial[row, path], total[row, path] = x[row, path], x[row, path] + kick[row, path]
        for stage, (weight, reach) in enumerate(_RK4):
            slope.fill(0)
            _flow_sizes(sizes, trial, rates[step, stage], layout, numbers)
            for flow in range(len(flows)):
                _add(slope[flows[flow, 0]], -1.0, sizes[flow], ones)
                _add(slope[flows[flow, 1]], 1.0, sizes[flow], ones)
            _add(slope[-2], -reversion, trial[-2], ones)
            for row in range(rows):
                for path in range(paths):
                    total[row, path] += weight * dt * slope[row, path]
                    trial[row, path] = x[row, path] + reach * dt * slope[row, path]
        for row in range(rows):
            for path in range(paths):
                x[row, path] = total[row, path]
        out[step] = x[infected]


@numba.njit(error_model="numpy")
def _flow_sizes(sizes: Any, x: Any, rates: Any, layout: Any, numbers: Any) -> None:
    (flows, infected, noise), (population, visitors, _, _) = layout, numbers
    for flow in range(len(flows)):
        (origin, _, kind), size, rate = flows[flow], sizes[flow], rates[flow]
        for path in range(len(size)):
            size[path] = rate if kind == _BIRTH else rate * max(x[origin, path], 0.0)
        if kind == _INFECTION:
            for path in range(len(size)):
                size[path] *= (max(x[infected, path], 0.0) + visitors) / population
            for path in range(len(size) * (noise == 1)):
                size[path] *= math.exp(x[-2, path])


@numba.njit
def _add(total: Any, weight: float, first: Any, second: Any) -> None:
    for path in range(len(total)):
        total[path] += weight * first[path] * second[path]
