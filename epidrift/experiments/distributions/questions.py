"""The three questions, and how each is put to a Markov chain."""

from dataclasses import dataclass, replace

import numpy as np

from epidrift.experiments.distributions.chains.chain import Chain, stopped
from epidrift.experiments.distributions.chains.evolution import evolve
from epidrift.experiments.distributions.chains.long_run import limit, quasi_stationary
from epidrift.experiments.distributions.chains.passage import passage_time
from epidrift.experiments.distributions.laws import Answer, Law, PassageTime, UnfitError
from epidrift.experiments.distributions.quantities import Quantity
from epidrift.experiments.ensembles.statistics.path_answers import Barrier
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import Wording, note

EXTINCTION = Barrier(0.0, below=True)


@note
def may_come_back(name: str) -> Wording:
    return (
        f"{name} can rise again from zero. Its first zero is what counts here.",
        "For the end of an infection, name every state that carries it, as in ['E', 'I'].",
    )


@dataclass(frozen=True)
class AtTime:
    """The law at the time t, of the `followed` states."""

    model: Model
    followed: list[int]
    t: float

    def on(self, chain: Chain) -> Answer[Law]:
        p, error = evolve(chain, chain.start, chain.t_start, self.t)
        law = Law(self.t, chain.x, p[: chain.size], chain.mesh)
        return Answer(law, error, lost=p[chain.size :])


@dataclass(frozen=True)
class LongRun:
    """The law in the end or, with `surviving`, among the paths on which that is still above 0."""

    model: Model
    followed: list[int]
    surviving: Quantity | None = None

    def on(self, chain: Chain) -> Answer[Law]:
        rates, dead = chain.steady_rates, np.zeros(chain.size, bool)
        if self.surviving:
            dead = EXTINCTION.reached(_watched(self.surviving, chain))
        ends = np.pad(dead, (0, len(chain.start) - chain.size))
        until_dead = replace(chain, rates=lambda t: stopped(chain.rates(t), ends))
        p, error = evolve(until_dead, chain.start, chain.t_start, chain.steady_from)
        found = quasi_stationary(chain, p, ~dead) if dead.any() else limit(chain, p)

        # The time is unknown, which leaves an output that reads it without a value.
        law = Law(np.nan, chain.x, found.value, chain.mesh)
        comes_back = self.surviving and rates[ends][:, : chain.size][:, ~dead].nnz
        doubts = [may_come_back(self.surviving.name)] if self.surviving and comes_back else []
        return Answer(law, found.error + error, None, found.lost, found.visits, doubts=doubts)


@dataclass(frozen=True)
class Passage:
    """The time at which a quantity first reaches a level."""

    model: Model
    followed: list[int]
    quantity: Quantity
    level: Barrier

    def on(self, chain: Chain) -> Answer[PassageTime]:
        watched, span = _watched(self.quantity, chain), self.model.t_end - self.model.t_start
        return passage_time(chain, watched, self.level.reached(watched), span)


Question = AtTime | LongRun | Passage


def watched_by(question: Question) -> Quantity | None:
    """The quantity whose level ends a path, if there is one."""
    if isinstance(question, Passage):
        return question.quantity
    return question.surviving if isinstance(question, LongRun) else None


def _watched(quantity: Quantity, chain: Chain) -> Array:
    if quantity.reads_time:
        raise UnfitError(f"{quantity.name} depends on time")
    return quantity.at(chain.t_start, chain.x)
