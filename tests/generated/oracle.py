"""What the manual says that a declaration means, worked out one path at a time.

The user's own callables are called on plain arrays. Nothing is traced, and nothing is imported from
epidrift. A state vector holds the components of every state, in the order of `initial`.
"""

import datetime
import itertools
import math
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
from scipy import special, stats

INSTANT = 1e-9
"""Times that are closer are one. Coefficients are read this far inside a step."""
DIFFERENCE = 1e-4
"""The step of a central difference along the noise, which leaves an error of about 1e-10."""
INCREMENT, POISSON, COUNT = 0, 4, 6
"""Kinds of variate, from "The noise" in docs/architecture.md."""
LARGEST_INVERTED_MEAN = 16
DAYS = {"days": 1, "weeks": 7}


@dataclass(frozen=True)
class Declaration:
    """The arguments of `Model` or `from_transitions`, and the times at which a rate jumps."""

    initial: dict
    parameters: dict
    t_start: float
    t_end: object
    transitions: list = field(default_factory=list)
    drift: object = None
    diffusion: object = None
    correlation: object = None
    calculus: str = "ito"
    nonnegative: tuple = ()
    events: list = field(default_factory=list)
    outputs: dict = field(default_factory=dict)
    origin: str | None = None
    time_unit: str = "days"
    jumps: tuple = ()

    def start(self, p):
        return {k: np.asarray(v(p) if callable(v) else v, float) for k, v in self.initial.items()}

    @property
    def shapes(self):
        return {k: v.shape for k, v in self.start(SimpleNamespace(**self.parameters)).items()}

    def time(self, given):
        if not isinstance(given, str):
            return given
        since = datetime.date.fromisoformat(given) - datetime.date.fromisoformat(self.origin)
        return since.days / DAYS[self.time_unit]


class BeyondTheOracle(Exception):
    """A variate that the manual does not describe bit by bit."""


def philox(seed, *counter):
    """Philox4x32-10, as two words of 64 bits."""
    (a, b, c, d), word = counter, 2**32
    high_key, low_key = divmod(seed, word)
    for _ in range(10):
        (high_0, low_0), (high_1, low_1) = (
            divmod(0xD2511F53 * a, word),
            divmod(0xCD9E8D57 * c, word),
        )
        a, b, c, d = high_1 ^ b ^ low_key, low_1, high_0 ^ d ^ high_key, low_0
        low_key, high_key = (low_key + 0x9E3779B9) % word, (high_key + 0xBB67AE85) % word
    return a * word + b, c * word + d


def normal(seed, path, step, source):
    u, v = divmod(philox(seed, path, step // 4, source, INCREMENT)[step % 4 // 2], 2**24)
    radius, angle = math.sqrt(-2 * math.log((u + 0.5) / 2**40)), math.tau * (v + 0.5) / 2**24
    return radius * (math.sin if step % 2 else math.cos)(angle - math.pi)


def moves(transition, shapes):
    """For each state that it changes an array of (its shape, components), and their count."""
    found, places = {}, {}
    for label in transition.changes:
        name, _, part = label.rstrip("]").partition("[")
        every = np.arange(math.prod(shapes[name])).reshape(shapes[name])
        ends = [int(end) if end else None for end in part.split(":")]
        places[label] = name, every[slice(*ends) if ":" in part else ends[0] if part else ...]
    count = max(own.size for _, own in places.values())
    for label, (name, own) in places.items():
        matrix = np.zeros((math.prod(shapes[name]), count))
        matrix[own, np.arange(count)] = transition.changes[label]
        found[name] = found.get(name, 0) + matrix.reshape(*shapes[name], count)
    return found, count


def diffusion_approximation(declaration):
    """The drift and the diffusion of its transitions, as a user would write them."""
    shapes = declaration.shapes
    parts = [(each, *moves(each, shapes)) for each in declaration.transitions]

    def drift(t, x, p):
        found = {name: np.zeros(shape) for name, shape in shapes.items()}
        for each, changes, count in parts:
            for name, matrix in changes.items():
                found[name] = found[name] + matrix @ (each.rate(t, x, p) * np.ones(count))
        return found

    def diffusion(t, x, p):
        sizes = [
            (changes, np.sqrt(np.maximum(each.rate(t, x, p), 0))) for each, changes, _ in parts
        ]
        sizes += [(c, each.noise * each.rate(t, x, p)) for each, c, _ in parts if each.noise]
        return {
            f"W{k}": {name: matrix * size for name, matrix in changes.items()}
            for k, (changes, size) in enumerate(sizes)
        }

    return drift, diffusion


class Path:
    """One path of a declaration, with the parameters `p`."""

    def __init__(self, declaration, p, seed, number):
        self.declaration, self.p, self.seed, self.number = declaration, p, seed, number
        start, self.shapes = declaration.start(p), declaration.shapes
        self.x = np.concatenate([value.ravel() for value in start.values()])
        places = iter(range(len(self.x)))
        self.places = {
            name: np.reshape(list(itertools.islice(places, value.size)), value.shape)
            for name, value in start.items()
        }
        self.floor = self.vector({k: 0 if k in declaration.nonnegative else -np.inf for k in start})
        self.drift, self.diffusion = declaration.drift, declaration.diffusion
        if declaration.transitions:
            self.drift, self.diffusion = diffusion_approximation(declaration)
        self.random, self.conditional = self.components("rate"), self.components("when")
        self.firings = [0] * len(self.random)
        self.hazards = [self.gap(channel) for channel in range(len(self.random))]
        self.held = [False] * len(self.conditional)

    def named(self, vector):
        return SimpleNamespace(**{name: vector[own] for name, own in self.places.items()})

    def vector(self, by_name):
        found = np.zeros(len(self.x))
        for name, value in by_name.items():
            found[self.places[name]] = value
        return found

    def seen(self, x=None):
        return np.maximum(self.x if x is None else x, self.floor)

    def call(self, function, t):
        return function(t, self.named(self.seen()), self.p) if callable(function) else function

    def uniform(self, *counter):
        return ((philox(self.seed, self.number, *counter)[0] >> 12) + 0.5) / 2**52

    # ---- Steps

    def f(self, t, x):
        return self.vector(self.drift(t, self.named(x), self.p))

    def g(self, t, x):
        """A row for each independent source."""
        rows, labels = [], []
        declared = self.diffusion(t, self.named(x), self.p) if self.diffusion else {}
        for source, own in declared.items():
            name, first = next(iter(own.items()))
            if np.ndim(first) <= len(self.shapes[name]):
                rows.append(self.vector(own))
                labels.append(source)
                continue
            for k in range(np.shape(first)[-1]):
                rows.append(self.vector({name: value[..., k] for name, value in own.items()}))
                labels.append(f"{source}[{k}]")
        matrix, correlation = np.eye(len(rows)), self.declaration.correlation or {}
        if not isinstance(correlation, dict):
            correlation = dict.fromkeys(itertools.combinations(labels, 2), correlation)
        for pair, value in correlation.items():
            j, k = map(labels.index, pair)
            matrix[j, k] = matrix[k, j] = value
        return np.linalg.cholesky(matrix).T @ np.reshape(rows, (len(rows), len(x)))

    def along_itself(self, t, x, weights):
        """(Dv) v, where v is the sum of the noise's fields with some weights."""
        shift = DIFFERENCE * (weights @ self.g(t, x))
        return weights @ (self.g(t, x + shift) - self.g(t, x - shift)) / (2 * DIFFERENCE)

    def drift_in(self, calculus, t, x):
        if calculus == self.declaration.calculus:
            return self.f(t, x)
        correction = sum(self.along_itself(t, x, one) for one in np.eye(len(self.g(t, x)))) / 2
        return self.f(t, x) + (correction if calculus == "ito" else -correction)

    def increments(self, step, t, h):
        sources = range(len(self.g(t, self.seen())))
        return math.sqrt(h) * np.array([normal(self.seed, self.number, step, k) for k in sources])

    def euler(self, step, t, h):
        x, dW = self.seen(), self.increments(step, t, h)
        return self.drift_in("ito", t + INSTANT, x) * h + dW @ self.g(t + INSTANT, x)

    def milstein(self, step, t, h):
        """Without Lévy areas."""
        x, dW, t = self.seen(), self.increments(step, t, h), t + INSTANT
        second_order = self.along_itself(t, x, dW) / 2
        return self.drift_in("stratonovich", t, x) * h + dW @ self.g(t, x) + second_order

    def heun(self, step, t, h):
        def change(t, x):
            return self.drift_in("stratonovich", t, x) * h + dW @ self.g(t, x)

        dW = self.increments(step, t, h)
        predicted = change(t + INSTANT, self.seen())
        return (predicted + change(t + h - INSTANT, self.seen(self.x + predicted))) / 2

    def multinomial(self, step, t, h):
        """Those who leave a compartment are drawn first, and then split from the last exit on."""
        jumps, exits, change = [], {}, np.zeros(len(self.x))
        for each in self.declaration.transitions:
            changes, count = moves(each, self.shapes)
            for k, rate in enumerate(self.call(each.rate, t + INSTANT) * np.ones(count)):
                jumps.append((self.vector({n: m[..., k] for n, m in changes.items()}), rate * h))
        for k, (move, _) in enumerate(jumps):
            exits.setdefault(move.argmin() if move.min() < 0 else -1 - k, []).append(k)
        for origin, ways in exits.items():
            total = sum(jumps[k][1] for k in ways)
            if origin < 0:
                left = stats.poisson.ppf(self.uniform(step, ways[0], COUNT), total)
            else:
                leaving = -math.expm1(-total / self.x[origin]) if self.x[origin] else 0
                left = self.binomial(self.x[origin], leaving, step, ways[0])
            while len(ways) > 1 and left:
                share = jumps[ways[-1]][1] / sum(jumps[k][1] for k in ways)
                taken = self.binomial(left, share, step, ways[-1])
                change, left = change + taken * jumps[ways.pop()][0], left - taken
            change += left * jumps[ways[0]][0]
        return change

    def binomial(self, trials, chance, step, channel):
        """The rarer outcome is drawn, by inversion."""
        if chance > 0.5:
            return trials - self.binomial(trials, 1 - chance, step, channel)
        if trials * chance >= LARGEST_INVERTED_MEAN:
            raise BeyondTheOracle
        counts = np.arange(trials + 1)
        cumulative = special.bdtr(counts, int(trials), chance)
        return cumulative.searchsorted(self.uniform(step, channel, COUNT))

    # ---- Events

    def components(self, keyword):
        """Each event that has the keyword, once for each of its rates or conditions."""
        events = [each for each in self.declaration.events if getattr(each, keyword) is not None]
        shapes = [
            np.shape(self.call(getattr(e, keyword), self.declaration.t_start)) for e in events
        ]
        return [(e, k) for e, shape in zip(events, shapes, strict=True) for k in np.ndindex(shape)]

    def gap(self, channel):
        return -math.log(self.uniform(self.firings[channel], channel, POISSON))

    def times(self, event):
        at, every = (each(self.p) if callable(each) else each for each in (event.at, event.every))
        firsts = [self.declaration.time(each) for each in np.ravel(at).tolist()]
        end = self.declaration.time(self.declaration.t_end) + INSTANT
        return [t for first in firsts for t in (np.arange(first, end, every) if every else [first])]

    def fire(self, event, t, component=()):
        for name, value in self.call(event.effect, t).items():
            new = np.broadcast_to(value, self.shapes[name])
            self.x[self.places[name][component]] = new[component]

    def fire_random(self, before, now):
        left, middle = now - before, (before + now) / 2
        while self.random:
            rates = np.array([np.array(self.call(e.rate, middle))[k] for e, k in self.random])
            waits = np.divide(self.hazards, rates, out=np.full(len(rates), np.inf), where=rates > 0)
            first = int(np.argmin(waits))
            self.hazards -= rates * min(waits[first], left)
            if (left := left - waits[first]) <= 0:
                return
            self.fire(self.random[first][0], now + INSTANT, self.random[first][1])
            self.firings[first] += 1
            self.hazards[first] = self.gap(first)

    def fire_due(self, now):
        """The timed events, and then those whose conditions have turned true."""
        for event in self.declaration.events:
            if event.at is not None and any(abs(t - now) < INSTANT for t in self.times(event)):
                self.fire(event, now + INSTANT)
        while True:
            holds = [np.array(self.call(e.when, now + INSTANT))[k] for e, k in self.conditional]
            self.held = [was and still for was, still in zip(self.held, holds, strict=True)]
            if holds == self.held:
                return
            first = next(k for k, held in enumerate(self.held) if holds[k] and not held)
            self.fire(self.conditional[first][0], now + INSTANT, self.conditional[first][1])
            self.held[first] = True

    # ---- The run

    def grid(self, dt):
        """Equal steps, cut at each jump of a rate and at each timed event."""
        first, last = self.declaration.t_start, self.declaration.time(self.declaration.t_end)
        timed = [t for e in self.declaration.events if e.at is not None for t in self.times(e)]
        cuts = [t for t in (*self.declaration.jumps, *timed) if first < t < last]
        times = np.sort([*np.linspace(first, last, round((last - first) / dt) + 1), *cuts])
        return times[np.diff(times, prepend=-np.inf) > INSTANT]

    def run(self, scheme, dt, saved):
        """A dict of states and outputs for each of the saved times."""
        times = self.grid(dt)
        for step, now in enumerate(times):
            if step:
                self.x += getattr(self, scheme)(step - 1, times[step - 1], now - times[step - 1])
                self.fire_random(times[step - 1], now)
            self.fire_due(now)
            if np.abs(np.subtract(saved, now)).min() < INSTANT:
                outputs = {
                    k: self.call(f, now + INSTANT) for k, f in self.declaration.outputs.items()
                }
                yield vars(self.named(self.seen())) | outputs


def simulate(declaration, scheme, dt, saved, seed, draws):
    """Each state and output, as (paths, times, …). `draws` has a dict of values for each path."""
    paths = []
    for number, row in enumerate(draws):
        values = {name: np.array(value, float) for name, value in declaration.parameters.items()}
        for label, value in row.items():
            name, _, place = label.rstrip("]").partition("[")
            values[name][tuple(int(k) for k in place.split(",") if k)] = value
        path = Path(declaration, SimpleNamespace(**values), seed, number)
        paths.append(list(path.run(scheme, dt, saved)))
    return {name: np.array([[at[name] for at in path] for path in paths]) for name in paths[0][0]}
