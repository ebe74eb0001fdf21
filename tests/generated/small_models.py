"""Small models, each with a question that both an equation and a simulation can answer.

A number always gives the same one. To add a kind, add a method with the prefix `jumps_` or `sde_`.
"""

import functools
import warnings

import numpy as np
import pandas as pd

import epidrift as ed

T_END = 8


class SmallModel:
    """Attributes: the `kind`, the `model`, the state that is `watched`, and the `question`."""

    def __init__(self, number):
        self.number, self.random = number, np.random.default_rng([30, number])
        self.kind = KINDS[number % len(KINDS)]
        self.t_start = self.choose(0, 0, 3)
        self.watched, self.questions = "I", ["distribution", "stationary", "rise", "fall"]
        self.beta, self.gamma = self.between(1.2, 2.2), self.between(0.6, 1)
        self.model = getattr(self, self.kind)()
        self.question = self.choose(*self.questions)

    def choose(self, *options):
        return options[self.random.integers(len(options))]

    def between(self, low, high):
        return round(self.random.uniform(low, high), 3)

    @property
    def clock(self):
        return {"t_start": self.t_start, "t_end": self.t_start + T_END}

    # ---- Whole individuals

    def forcing(self):
        """A factor on transmission: none, a lockdown, or a season."""
        change = self.t_start + self.between(0.5, 3)
        form = self.choose("none", "none", "lockdown", "season")
        if form == "season":
            self.questions = [q for q in self.questions if q in ("distribution", "fall")]
            return lambda t: 1 + 0.5 * np.sin(2 * t)
        return (lambda t: np.where(t < change, 1, 0.7)) if form == "lockdown" else lambda t: 1

    def individuals(self, transitions, **initial):
        return ed.Model.from_transitions(transitions, initial=initial, infected="I", **self.clock)

    def infection(self, size, imports=0):
        factor = self.forcing()
        return lambda t, x, p: self.beta * factor(t) * x.S * (x.I + imports) / size

    def recovery(self, t, x, p):
        return self.gamma * x.I

    def jumps_sis(self):
        self.questions = ["distribution", "surviving", "extinction", "rise"]
        self.beta = self.gamma * self.between(1.5, 1.8)
        size = self.choose(20, 25)
        steps = [("S", "I", self.infection(size)), ("I", "S", self.recovery)]
        return self.individuals(steps, S=size - 4, I=4)

    def jumps_sis_with_imports_and_a_counter(self):
        size = self.choose(20, 40)
        infection = ed.Transition({"S": -1, "I": 1, "cases": 1}, self.infection(size, 0.5))
        return self.individuals([infection, ("I", "S", self.recovery)], S=size - 6, I=6, cases=0)

    def jumps_sir(self):
        self.questions.append("extinction")
        size = self.choose(30, 60, 100)
        steps = [("S", "I", self.infection(size)), ("I", "R", self.recovery)]
        return self.individuals(steps, S=size - 4, I=4, R=0)

    def jumps_seir(self):
        onset = self.between(1, 3)
        steps = [
            ("S", "E", self.infection(25)),
            ("E", "I", lambda t, x, p: onset * x.E),
            ("I", "R", self.recovery),
        ]
        return self.individuals(steps, S=21, E=0, I=4, R=0)

    def jumps_sirs_with_imports(self):
        waning = self.between(0.3, 0.8)
        steps = [
            ("S", "I", self.infection(30, 0.3)),
            ("I", "R", self.recovery),
            ("R", "S", lambda t, x, p: waning * x.R),
        ]
        return self.individuals(steps, S=26, I=4, R=0)

    def jumps_births_and_deaths(self):
        steps = [
            (None, "S", lambda t, x, p: 8),
            ("S", "I", self.infection(20, 0.5)),
            ("S", None, lambda t, x, p: 0.4 * x.S),
            ("I", None, self.recovery),
        ]
        return self.individuals(steps, S=15, I=4)

    def jumps_arrivals_in_groups(self):
        factor, group = self.forcing(), self.choose(2, 3, 5)
        arrivals = ed.Transition({"I": group}, lambda t, x, p: 4 / group * factor(t))
        return self.individuals([arrivals, ("I", None, self.recovery)], I=4)

    def jumps_two_patches(self):
        factor, coupling = self.forcing(), self.between(0.05, 0.4)
        mixing = self.beta * np.array([[1 - coupling, coupling], [coupling, 1 - coupling]])
        infection = ("S", "I", lambda t, x, p: factor(t) * x.S * (mixing @ x.I + 0.2) / 12)
        return self.individuals([infection, ("I", "S", self.recovery)], S=[8, 12], I=[4, 0])

    def jumps_hosts_and_vectors(self):
        self.questions = ["distribution", "surviving", "extinction"]
        self.watched = ["I", "V"]
        steps = [
            ("S", "I", lambda t, x, p: self.beta * x.S * x.V / 20),
            ("I", "S", self.recovery),
            ("U", "V", lambda t, x, p: 1.5 * self.gamma**2 / self.beta * x.U * x.I / 15),
            ("V", "U", lambda t, x, p: self.gamma * x.V),
        ]
        return self.individuals(steps, S=11, I=4, U=16, V=4)

    # ---- SDEs, whose states are shares times some size

    def diffusion(self, drift, noise, initial, **keywords):
        size = self.choose(1, 1, 1e4)

        def in_people(function):
            def scaled(t, x, p):
                return times_size(function(*(getattr(x, name) / size for name in initial)))

            return scaled

        def times_size(found):
            return {k: times_size(v) if isinstance(v, dict) else size * v for k, v in found.items()}

        keywords = {"calculus": self.choose("ito", "stratonovich")} | keywords | self.clock
        start = times_size(initial)
        return ed.Model(in_people(drift), in_people(noise), initial=start, **keywords)

    def sde_gray(self):
        sigma = self.between(0.3, 0.6)
        return self.diffusion(
            lambda I: {"I": I * ((self.beta + 0.5) * (1 - I) - self.gamma)},
            lambda I: {"W": {"I": sigma * I * (1 - I)}},
            {"I": 1 - self.gamma / (self.beta + 0.5)},
        )

    def sde_sis_with_a_total(self):
        sigma = self.between(0.4, 0.8)
        return self.diffusion(
            lambda S, I: {"S": (cure := I - (self.beta + 1) * S * I), "I": -cure},
            lambda S, I: {"W": {"S": -sigma * S * I, "I": sigma * S * I}},
            {"S": 0.45, "I": 0.55},
        )

    def sde_logistic(self):
        sigma = self.between(0.2, 0.8)
        return self.diffusion(
            lambda I: {"I": self.beta * I * (1 - I)}, lambda I: {"W": {"I": sigma * I}}, {"I": 0.9}
        )

    def sde_square_root(self):
        sigma = self.between(0.3, 0.9)
        return self.diffusion(
            lambda I: {"I": self.gamma * (1 - I)},
            lambda I: {"W": {"I": sigma * np.sqrt(I)}},
            {"I": 1},
            nonnegative=True,
        )

    def sde_double_well(self):
        sigma = self.between(0.7, 1.2)
        return self.diffusion(lambda I: {"I": I - I**3}, lambda I: {"W": {"I": sigma}}, {"I": 0.8})

    def sde_a_remote_explosion(self):
        """Noise on recovery lets I pass 1, where the Stratonovich form can explode."""
        self.questions = ["distribution", "rise", "fall"]
        a, b = self.between(0.3, 0.5), self.between(0.2, 0.3)
        return self.diffusion(
            lambda I: {"I": I * ((self.beta + 0.5) * (1 - I) - self.gamma)},
            lambda I: {"A": {"I": a * I * (1 - I)}, "B": {"I": -b * I}},
            {"I": 1 - self.gamma / (self.beta + 0.5)},
            correlation=0.4,
        )

    def sde_a_falling_infection(self):
        """Steps miss crossings, and so make its passage late."""
        self.questions = ["fall"]
        sigma = self.between(0.3, 0.6)
        return self.diffusion(
            lambda I: {"I": -0.2 * I}, lambda I: {"W": {"I": sigma * I}}, {"I": 1e-4}
        )

    def vital(self, S, I):
        infection = (self.beta + 1) * S * I / (1 + I / 2)
        return {"S": 0.6 * (1 - S) - infection, "I": infection - self.gamma * I}

    def sde_two_noises(self):
        a, b = self.between(0.15, 0.4), self.between(0.2, 0.5)
        return self.diffusion(
            self.vital, lambda S, I: {"A": {"S": a * S}, "B": {"I": b * I}}, {"S": 0.4, "I": 0.4}
        )

    def sde_a_shared_noise_and_another(self):
        a, b = self.between(0.3, 0.8), self.between(0.2, 0.4)
        return self.diffusion(
            self.vital,
            lambda S, I: {"A": {"S": -a * S * I, "I": a * S * I}, "B": {"S": b * S}},
            {"S": 0.4, "I": 0.4},
        )

    # ---- The comparison

    def ask(self):
        """The verb with its arguments, to be called with or without a `method`."""
        model, start = self.model, np.sum(self.model.initial["I"])
        rise, fall = (2, 1 / 2) if self.kind.startswith("jumps") else (1.2, 0.8)
        passage = functools.partial(ed.first_passage, model, self.watched)
        return {
            "distribution": functools.partial(ed.distribution, model, self.t_start + 2.5),
            "stationary": functools.partial(ed.stationary, model),
            "surviving": functools.partial(ed.stationary, model, surviving=self.watched),
            "extinction": functools.partial(passage, below=0),
            "rise": functools.partial(passage, above=rise * start),
            "fall": functools.partial(passage, below=fall * start),
        }[self.question]

    def answers(self, paths=None):
        """By the equation, and by simulation."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            ask = self.ask()
            return ask(), ask(method="simulation", seed=self.number, paths=paths)


KINDS = [name for name in vars(SmallModel) if name.startswith(("jumps_", "sde_"))]


def gaps(solved, simulated):
    """The difference in each figure, over the sum of the two stated errors."""
    pairs = [figures(each, like=solved) for each in (solved, simulated)]
    (first, first_error), (second, second_error) = (each.to_numpy().T for each in pairs)
    rounding = 1e-9 * (1 + np.abs(first))
    return pd.Series(
        np.abs(first - second) / (first_error + second_error + rounding), pairs[0].index
    )


def figures(found, like):
    """Values with their errors: moments, and probabilities at levels that `like` sets."""
    if hasattr(found, "cdf"):
        rows = {row.quantity: (row.value, row.error) for row in found.table.itertuples()}
        rows["cdf"] = found.cdf(np.nan_to_num(like.mean, posinf=0)), rows["probability"][1]
    else:
        rows, table = {}, found.table.set_index("state")
        for name in like.table["state"]:
            row = table.loc[name]
            rows[f"mean {name}"] = row["mean"], row["mean_error"]
            rows[f"sd {name}"] = row["sd"], row["sd_error"]
        for level in 0.1, 0.5, 0.9:
            below = np.nan_to_num(like.quantile("I", level))
            rows[f"P at {level}"] = found.probability("I", below=below), found.error
    return pd.DataFrame(rows).T
