"""The terms that results must use, each explained under the section in which it first appears."""

import re
from collections.abc import Iterator, Sequence

from epidrift.reports.page import Section

_TERMS = {
    r"\d%? ± [\d.,e-]+(?![\d.,e-]*i)": "± is one standard error, from using random numbers.",
    r"(?-i:\nΣ \w|Σ \w+ (peaks|=))": "Σ is the total over the components of an array.",
    r"\bpaths?\b": "A path is one simulated course of the model.",
    r"step error": (
        "The step error is the bias from solving in steps of dt. More paths do not lower it, and "
        "± leaves it out."
    ),
    r"fine solution": (
        "The fine solution has the same noise and far shorter steps. It stands for the true one."
    ),
    r"relative error": (
        "A relative error is a difference in a state, divided by that state's largest value."
    ),
    r"\border -?\d|strong order": (
        "The (strong) order says how fast a path's error falls with the step: at order 1, half "
        "the step gives half the error, and at order 0.5 that takes a quarter of the step."
    ),
    r"weak order|weak error": (
        "Weak errors and orders are those of a mean over paths, and strong ones of single paths."
    ),
    r"Lévy areas": "Lévy areas are extra random numbers that some solvers need for several noises.",
    r"diffusion approximation": (
        "The diffusion approximation is the SDE with the mean and the variance of the transitions. "
        "It treats counts as continuous."
    ),
    r"multinomial steps": (
        "Multinomial steps move whole individuals in steps of dt. Exact jumps move them one by one."
    ),
    r"growth rate": (
        "The growth rate is the r in exp(rt) for a small number of cases. Above 0 they spread."
    ),
    r"minor outbreak": "A minor outbreak is one that dies out by chance before it takes off.",
    r"censored": "Censored paths have no value, as when they reach no level, and are left out.",
    r"profile.likelihood": (
        "A profile-likelihood interval has the values that fit nearly as well as the best one, "
        "when the other parameters are fitted again."
    ),
    r"\bparticles\b": (
        "Particles are the simulations with which a particle filter estimates the likelihood. The "
        "effective ones are those that come close to the data."
    ),
    r"filters? (nearly )?collapse": (
        "A filter collapses when none of its particles comes close to an observation."
    ),
    r"R-hat": "R-hat is near 1 when the chains agree with each other.",
    r"effective draws": (
        "Draws repeat each other in part. The effective number is that of independent draws that "
        "would tell as much."
    ),
    r"weighted interval score": (
        "The weighted interval score is a forecast's error, in the data's units, with penalties "
        "for wide ranges and for misses. Lower is better."
    ),
}


def explained(verdict: str, sections: Sequence[Section]) -> Iterator[list[str]]:
    """For each section, the terms that it is the first to use. The first takes the verdict's."""
    waiting, lead = dict(_TERMS), [verdict]
    for section in sections:
        words = [*lead, *section.text, *section.equations, *section.facts, *section.facts.values()]
        if section.table is not None:
            words += map(str, [*section.table.columns, *section.table.head(50).to_numpy().flat])
        text, lead = "\n".join(words), []
        used = [term for term in waiting if re.search(term, text, re.IGNORECASE)]
        yield [waiting[term] if section.folded else waiting.pop(term) for term in used]
