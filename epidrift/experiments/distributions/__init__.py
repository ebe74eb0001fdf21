"""The law of a model's states, and of the time to reach a level, from Kolmogorov's equations.

    verbs            the public calls, and the choice of a method
    questions        what is asked: the law at a time, the long run, or a first passage
    quantities       what it is asked of, and the fewest states that decide that
    master           a model of transitions as a Markov chain, by finite state projection
    fokker_planck/   a diffusion as a Markov chain, on a mesh
    chains/          the answer to each question on such a chain
    simulation/      the same answers from paths, for all other models
    laws             the form in which every method answers
    fluctuations     the linear noise approximation, which needs no chain
    results/         what users get

A diffusion becomes a chain too, so one body of linear algebra serves both equations.
"""

from epidrift.experiments.distributions.fluctuations import linear_noise
from epidrift.experiments.distributions.verbs import distribution, first_passage, stationary

__all__ = ["distribution", "first_passage", "linear_noise", "stationary"]
