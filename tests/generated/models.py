"""Epidemic models that mix features at random. A number always gives the same one.

To add a kind of input, add a method with the prefix `season_`, `mixing_`, `event_` or `output_`.
"""

import datetime
from dataclasses import dataclass, replace

import numpy as np

import epidrift as ed
from tests.generated.oracle import Declaration

ORIGIN = datetime.date(2021, 2, 20)
DURATION, DT, PATHS = 12, 0.5, 3
TABLE_ROWS = 20
SIZES = {"three patches or more": 3, "nine patches or more": 9}
"""So that CI has matrices that are not trivial, and formulas so many that they become loops."""
FORMS = ("drift", "transitions", "individuals")
PEOPLE = ("S", "E", "I", "R", "V")


@dataclass(frozen=True)
class Case:
    """A declaration, how to run it, and what is known of it."""

    declaration: Declaration
    features: frozenset
    seed: int
    saved: np.ndarray
    draws: list
    resume_at: float | None
    conserved: tuple
    infected: tuple
    dt: float = DT


def generate(number, expanded=False):
    """With `expanded`, the same model has its brackets multiplied out and no outside variables."""
    return Generator(number, expanded).case()


class Generator:
    def __init__(self, number, expanded):
        self.number, self.expanded = number, expanded
        self.random, self.features = np.random.default_rng([27, number]), set()
        self.form = self.choose("drift", *FORMS)
        self.whole = self.form == "individuals"
        sizes = np.arange(1, 13)  # A model's cost grows with its size, so its chance falls.
        patches = int(self.random.choice(sizes, p=1 / (sizes + 1) / np.sum(1 / (sizes + 1))))
        self.patches = patches if self.maybe("arrays", 0.65) else 0
        self.shape = (self.patches,) if self.patches else ()
        self.features |= {size for size, least in SIZES.items() if self.patches >= least}
        self.t_start = 3.0 if self.maybe("late start", 0.25) else 0.0
        self.dated, self.closed = self.maybe("dates", 0.3), True
        self.size = 40 if self.whole else 1000
        self.parameters = {"beta": self.number_in(0.35, 0.6), "gamma": self.number_in(0.1, 0.25)}
        self.parameters |= {"N": self.size, "I0": self.size // 10}
        seeded = self.random.integers(0, 2, self.shape) | (np.arange(self.patches or 1) == 0)
        seeded = seeded.reshape(self.shape)
        self.initial = {
            "S": lambda p: p.N - p.I0 * seeded,
            "I": lambda p: p.I0 * seeded,
            "R": np.zeros(self.shape),
        }
        self.signed, self.jumps, self.factors, self.drawable = [], [], [], set()

    # ---- Choices

    def maybe(self, feature, chance):
        if chosen := self.random.random() < chance:
            self.features.add(feature)
        return chosen

    def choose(self, *features):
        self.features.add(chosen := features[self.random.integers(len(features))])
        return chosen

    def some(self, prefix, count):
        names = sorted(name for name in vars(Generator) if name.startswith(prefix))
        chosen = self.random.choice(names, count, replace=False).tolist()
        self.features.update(chosen)
        return [getattr(self, name)() for name in chosen]

    def number_in(self, low, high, shape=()):
        return self.random.uniform(low, high, shape).round(4)[()]

    def moment(self):
        """At the end of a step, or within one."""
        return self.t_start + int(self.random.integers(1, DURATION)) + self.random.choice([0, 0.3])

    def day(self, t):
        """As a date, where the model has them."""
        return str(ORIGIN + datetime.timedelta(int(t))) if self.dated else t

    def constant(self, name, value):
        """A function of p, for a parameter or for a variable outside the callables."""
        if self.random.random() < 0.5:
            self.drawable.add(name)
        elif not self.expanded:
            return lambda p: value
        self.parameters[name] = value
        return lambda p: getattr(p, name)

    def times(self, factor, *terms):
        """factor × (the sum of the terms)."""
        return sum(factor * term for term in terms) if self.expanded else factor * sum(terms)

    def part(self, share, people):
        """Among individuals it is whole, unless the event is left to round it."""
        is_floored = self.whole and "rounded" not in self.features
        return np.floor(share * people + 0.01) if is_floored else share * people

    def move(self, origin, target, share):
        def effect(t, x, p):
            moved = self.part(share(t, x, p) if callable(share) else share, getattr(x, origin))
            return {origin: getattr(x, origin) - moved, target: getattr(x, target) + moved}

        return effect

    def table(self, name, *shape):
        return self.constant(name, self.number_in(0.5, 1.3, (TABLE_ROWS, *shape)))

    # ---- How transmission changes with time

    def season_none(self):
        return lambda t, x, p: 1

    def season_cosine(self):
        return lambda t, x, p: 1 + 0.3 * np.cos(2 * np.pi * t / 7)

    def season_window(self):
        self.jumps += [start := self.moment(), end := start + 3]
        return lambda t, x, p: np.where((t >= start) & (t < end), 0.4, 1)

    def season_crests(self):
        """Brief spells about the crests of √2 cos(ωt − π/4), which is written as two waves."""
        omega, half = 2 * np.pi / 7, self.number_in(0.01, 0.2)
        self.jumps += [7 / 8 + week + side for week in (0, 7, 14) for side in (-half, half)]
        level = np.sqrt(2) * np.cos(omega * half)
        return lambda t, x, p: np.where(np.sin(omega * t) + np.cos(omega * t) > level, 2, 1)

    def season_weekend(self):
        self.jumps += [5, 7, 12, 14]
        return lambda t, x, p: 1 - 0.4 * (t % 7 >= 5)

    def season_interpolated(self):
        days, values = np.cumsum(self.number_in(0.3, 1.5, TABLE_ROWS)), self.table("level")
        if "draws" in self.features and "level" in self.drawable:  # Steps then end at each row.
            self.jumps += list(days)
        return lambda t, x, p: np.interp(t, days, values(p))

    def season_indexed(self):
        self.jumps += range(TABLE_ROWS)
        by_patch = self.maybe("a column for each patch", 0.6 if self.patches > 1 else 0)
        values = self.table("level", *(self.shape if by_patch else ()))
        return lambda t, x, p: values(p)[np.floor(t).astype(int)]

    def season_searched(self):
        self.jumps += (starts := [0, *np.cumsum(self.number_in(0.7, 3, TABLE_ROWS - 1))])
        days, values = self.constant("days", np.array(starts)), self.table("level")
        return lambda t, x, p: values(p)[np.searchsorted(days(p), t, side="right") - 1]

    def season_by_prevalence(self):
        """People take care as cases rise."""
        cases, values = np.linspace(0, 3 * self.size, TABLE_ROWS), self.table("level")
        return lambda t, x, p: np.interp(np.mean(x.I), cases, values(p))

    # ---- Whom one meets

    def matrix(self, name):
        """Each row adds up to 1."""
        weights = self.number_in(0.1, 1, self.shape * 2) + 2 * np.eye(self.patches)
        if self.maybe("sparse", 0.3):
            weights = np.triu(np.tril(weights, 1), -1)
        return self.constant(name, weights / weights.sum(axis=1, keepdims=True))

    def mixing_within(self):
        return lambda x, p: x.I / p.N

    def mixing_frequency(self):
        return lambda x, p: x.I / (x.S + x.I + x.R + 0.01 * p.N)

    def mixing_saturated(self):
        return lambda x, p: np.mean(x.I) / (p.N + 2 * np.mean(x.I))

    def contact_matrix(self):
        contacts = self.matrix("contacts")
        products = {
            "C @ I": lambda C, I: C @ I,
            "I @ C": lambda C, I: I @ C,
            "einsum": lambda C, I: np.einsum("ij,j->i", C, I),
            "sum over an axis": lambda C, I: np.sum(C * I, axis=1),
        }
        product = products[self.choose(*products)]
        return lambda x, p: product(contacts(p), x.I / p.N)

    # ---- Events

    def event_pulses(self):
        at, every = self.constant("first", self.moment()), self.constant("period", 3.5)
        return [ed.Event(self.move("S", "R", 0.2), at=at, every=every)]

    def event_listed(self):
        """At the start, within the run and at its end."""
        times = [self.day(self.t_start + t) for t in (DURATION, 0, 4, 6)]
        return [ed.Event(self.move("I", "R", self.number_in(0.1, 0.4, self.shape)), at=times)]

    def event_coinciding(self):
        at = self.day(self.moment())
        return [
            ed.Event(self.move("S", "I", 0.1), at=at),
            ed.Event(self.move("I", "R", 0.5), at=at),
        ]

    def event_swap(self):
        return [ed.Event(lambda t, x, p: {"I": x.R, "R": x.I}, at=self.moment())]

    def event_from_a_table(self):
        doses = self.table("doses")
        effect = self.move("S", "R", lambda t, x, p: doses(p)[np.floor(t).astype(int)] / 10)
        return [ed.Event(effect, at=self.t_start + 1, every=2)]

    def event_travel(self):
        if not self.patches:
            return self.event_swap()
        if self.whole and "rounded" not in self.features:
            return [ed.Event(lambda t, x, p: {"I": x.I[::-1]}, at=self.moment(), every=4)]
        shares = self.matrix("travel")
        return [ed.Event(lambda t, x, p: {"I": x.I @ shares(p)}, at=self.moment(), every=4)]

    def event_ageing(self):
        """With a vaccine that fails in some, in the same event."""
        if not self.patches or (self.whole and "rounded" not in self.features):
            return self.event_swap()
        ages = self.matrix("ageing")

        def effect(t, x, p):
            given = np.where(x.S > 0.501 * p.N, 0.35, 0.1) * x.S
            aged = {"S": (x.S - given) @ ages(p), "R": (x.R + 0.7 * given) @ ages(p)}
            return aged | {"I": x.I + 0.3 * given}

        return [ed.Event(effect, at=self.moment())]

    def event_doses_shared_out(self):
        def share(t, x, p):
            return 3 / np.maximum(np.sum(x.S), 3)

        return [ed.Event(self.move("S", "R", share), at=self.moment(), every=2)]

    def event_protection_ends(self):
        """Only an event changes V, whose start need not be whole."""
        protected = 6.3 if "rounded" in self.features or not self.whole else 6
        others, self.initial["V"] = self.initial["S"], np.full(self.shape, protected)
        self.initial["S"] = lambda p: others(p) - protected
        return [ed.Event(lambda t, x, p: {"S": x.S + x.V, "V": 0}, at=self.moment())]

    def event_on_a_change(self):
        self.initial["tier"], width = 0, 0.0713 * self.size

        def tier(x):
            return np.floor(np.mean(x.I) / width)

        def changed(t, x, p):
            return tier(x) != np.round(x.tier)

        return [ed.Event(lambda t, x, p: {"tier": tier(x)}, when=changed)]

    def event_lockdown(self):
        """In each patch, or in all at once."""
        shape = self.shape[: self.random.integers(2)]
        self.initial["shut"], level = np.zeros(shape), self.size * self.number_in(0.1, 0.15) + 0.01
        self.factors.append(lambda value, x: self.times(value, 1, -0.8 * x.shut))
        cases = (lambda x: x.I) if shape else (lambda x: np.max(x.I))
        return [
            ed.Event(lambda t, x, p: {"shut": 1}, when=lambda t, x, p: cases(x) > level),
            ed.Event(lambda t, x, p: {"shut": 0}, when=lambda t, x, p: cases(x) < 0.9 * level),
        ]

    def event_cascade(self):
        """The second sets off the first."""
        self.initial["alert"], day = 0, self.t_start + 5
        return [
            ed.Event(self.move("S", "R", 0.3), when=lambda t, x, p: x.alert > 0.5),
            ed.Event(lambda t, x, p: {"alert": 1}, when=lambda t, x, p: t >= day),
        ]

    def event_true_at_the_start(self):
        return [ed.Event(self.move("S", "R", 0.25), when=lambda t, x, p: np.sum(x.I) > 0.5)]

    def event_imports(self):
        self.closed, rate = False, self.number_in(0.2, 1.5, self.shape[: self.random.integers(2)])
        return [ed.Event(lambda t, x, p: {"I": x.I + 2}, rate=rate)]

    def event_regimes(self):
        self.initial["high"] = 0
        self.factors.append(lambda value, x: self.times(value, 1, 0.5 * x.high))

        def rate(t, x, p):
            return np.where(x.high, 0.9, 0.4)

        return [ed.Event(lambda t, x, p: {"high": 1 - x.high}, rate=rate)]

    def event_raids(self):
        def rate(t, x, p):
            return (1 + np.sin(t)) * 2 * x.I / p.N

        return [ed.Event(self.move("I", "R", 0.3), rate=rate)]

    def event_weekly_count(self):
        self.initial |= {"weekly": np.zeros(self.shape), "before": np.zeros(self.shape)}
        self.signed += ["weekly"]

        def effect(t, x, p):
            return {"weekly": x.R - x.before, "before": x.R}

        return [ed.Event(effect, at=self.day(self.t_start + 2), every=3)]

    # ---- Outputs

    def output_rt(self):
        season = self.season
        return {"Rt": lambda t, x, p: p.beta * season(t, x, p) * x.S / (p.gamma * p.N)}

    def output_total(self):
        return {"prevalence": lambda t, x, p: np.sum(x.I) / np.sum(x.S + x.I + x.R)}

    def output_reported(self):
        share = self.table("reporting")
        return {"reported": lambda t, x, p: share(p)[(t // 2).astype(int)] * x.I}

    # ---- The whole

    def flows(self):
        """As (changes, rate). Infection comes first, and recovery second."""

        def infection(t, x, p):
            rate = p.beta * season(t, x, p) * x.S * mixing(x, p)
            for factor in self.factors:
                rate = factor(rate, x)
            return rate

        by_matrix = self.patches > 1 and self.maybe("contact matrix", 0.6)
        (mixing,) = [self.contact_matrix()] if by_matrix else self.some("mixing_", 1)
        season, first = self.season, "I"
        flows = [({"I": -1, "R": 1}, lambda t, x, p: p.gamma * x.I)]
        if self.maybe("latent", 0.3):
            self.initial["E"], first = np.zeros(self.shape), "E"
            if self.form != "drift" and not self.patches and self.maybe("Erlang chain", 0.7):
                self.initial["E"], first = np.zeros(3), "E[0]"
                flows += [({"E[:-1]": -1, "E[1:]": 1}, lambda t, x, p: 0.9 * x.E[:-1])]
                flows += [({"E[-1]": -1, "I": 1}, lambda t, x, p: 0.9 * x.E[-1])]
            else:
                flows += [({"E": -1, "I": 1}, lambda t, x, p: 0.3 * x.E)]
        changes = {"S": -1, first: 1}
        if self.maybe("counter", 0.35):
            self.initial["cases"] = np.zeros(self.shape[: self.random.integers(2)])
            changes["cases"] = 1
        if self.maybe("waning", 0.3):
            flows += [({"R": -1, "S": 1}, lambda t, x, p: 0.05 * x.R)]
        if self.maybe("births and deaths", 0.25):
            self.closed, each = False, np.ones(self.shape)
            flows += [({"S": 1}, lambda t, x, p: 0.02 * p.N * each)]
            flows += [
                ({"S": -1}, lambda t, x, p: 0.02 * x.S),
                ({"I": -1}, lambda t, x, p: 0.04 * x.I),
            ]
        if self.patches > 1 and self.maybe("migration", 0.3):
            flows += [({"I[:-1]": -1, "I[1:]": 1}, lambda t, x, p: 0.08 * x.I[:-1])]
        return [(changes, infection), *flows]

    def drift(self, flows):
        shapes = Declaration(self.initial, self.parameters, 0, 0).shapes
        moves, rates = zip(*flows, strict=True)

        def drift(t, x, p):
            found = {name: np.zeros(shape) for name, shape in shapes.items()}
            for changes, function in zip(moves, rates, strict=True):
                rate = function(t, x, p)
                for label, change in changes.items():
                    name, _, part = label.partition("[")
                    flow = rate if shapes[name] else np.sum(rate)
                    if part:
                        flow = np.concatenate([flow, [0]] if part == ":-1]" else [[0], flow])
                    found[name] = found[name] + change * flow
            return found | ({"weather": -0.5 * x.weather} if "weather" in found else {})

        return drift

    def noise(self):
        """The keywords `diffusion`, `correlation` and `calculus`."""
        spread = np.diag if self.patches else lambda value: value
        season, first = self.season, "E" if "E" in self.initial else "I"
        kinds = {
            "transmission": lambda t, x, p: {
                "S": -p.sigma * x.S * x.I / p.N,
                first: p.sigma * x.S * x.I / p.N,
            },
            "recovery": lambda t, x, p: {"I": spread(-0.1 * x.I), "R": spread(0.1 * x.I)},
            "forced": lambda t, x, p: {"S": 0.03 * season(t, x, p) * x.S},
            "climate": lambda t, x, p: {"weather": 0.003 * p.N},
        }
        # A table that is read by a state has kinks, which the oracle's differences would straddle.
        kinds.pop("forced" if "season_by_prevalence" in self.features else "", None)
        chosen = {name: kind for name, kind in kinds.items() if self.maybe(f"{name} noise", 0.45)}
        self.parameters["sigma"], self.closed = 0.15, self.closed and "forced" not in chosen
        if "climate" in chosen:
            self.initial["weather"] = 0
            self.signed += ["weather"]
            self.factors.append(lambda value, x: value * np.exp(x.weather / 20))
        if not chosen:
            return {}
        labels = [f"{name}[0]" if name == "recovery" and self.patches else name for name in chosen]
        correlation = None
        if len(labels) > 1 and self.maybe("correlation", 0.6):
            correlation = [0.4, {(labels[-1], labels[0]): -0.6}][self.random.integers(2)]
        return {
            "diffusion": lambda t, x, p: {name: kind(t, x, p) for name, kind in chosen.items()},
            "correlation": correlation,
            "calculus": self.choose("ito", "stratonovich"),
        }

    def draws(self):
        if "draws" not in self.features:
            return [{}] * PATHS
        columns = {
            "beta": self.number_in(0.3, 0.6, PATHS),
            "I0": self.size // 20 + np.arange(PATHS),
        }
        for name in sorted({"contacts", "level"} & self.drawable):
            place = ",".join(str(size // 3) for size in self.parameters[name].shape)
            columns[f"{name}[{place}]"] = self.number_in(0.2, 0.9, PATHS)
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def case(self):
        self.maybe("draws", 0.25)
        self.maybe("rounded", 0.4 if self.whole else 0)
        (self.season,) = self.some("season_", 1)
        flows = self.flows()
        events = [each for own in self.some("event_", self.random.integers(4)) for each in own]
        outputs = {
            k: f for own in self.some("output_", self.random.integers(3)) for k, f in own.items()
        }
        if self.form == "drift":
            equations = self.noise() | {"drift": self.drift(flows)}
        else:
            transitions = [ed.Transition(*flow) for flow in flows]
            if not self.whole and self.maybe("noise on a rate", 0.3):
                transitions[0] = replace(transitions[0], noise=0.2)
            equations = {"transitions": transitions}
        declaration = Declaration(
            self.initial,
            self.parameters,
            self.t_start,
            self.day(self.t_start + DURATION),
            nonnegative=tuple(name for name in self.initial if name not in self.signed),
            events=events,
            outputs=outputs,
            origin=str(ORIGIN) if self.dated else None,
            jumps=tuple(self.jumps),
            **equations,
        )
        draws, resumed = self.draws(), self.maybe("resumed", 0.3)
        self.maybe("through a file", 0.15 if resumed else 0)
        return Case(
            declaration,
            frozenset(self.features),
            seed=self.number,
            saved=self.t_start + np.arange(DURATION + 1.0),
            draws=draws,
            resume_at=self.t_start + int(self.random.integers(3, 9)) if resumed else None,
            conserved=tuple(name for name in PEOPLE if self.closed and name in self.initial),
            infected=tuple(name for name in ("E", "I") if name in self.initial),
        )
