"""Mutation testing: twenty faults, each planted in a copy of the package, and what catches each.

    python -m benchmarks.planted_faults [PROCESSES]

The generated models of CI run until one fails. If none does, a default `compare` is tried: on a
model with events, and on one with several noise sources.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]


class Fault(NamedTuple):
    """The text `right`, which stands once in a file of the package, becomes `wrong`."""

    name: str
    file: str
    right: str
    wrong: str


FAULTS = [
    # Tracing, and what is derived from it
    Fault(
        "the rates of an array of transitions are in reverse",
        "models/transitions.py",
        "rates[index], intensities[index]",
        "np.flip(rates)[index], intensities[index]",
    ),
    Fault(
        "an array of conditions fires the wrong patch",
        "models/events.py",
        "enumerate(triggers.flat)",
        "enumerate(np.flip(triggers).flat)",
    ),
    Fault(
        "the Itô correction is a quarter, not a half",
        "models/formulas/equations.py",
        "combination((S.Half, self.derivative_along(g, g))",
        "combination((S.Half / 2, self.derivative_along(g, g))",
    ),
    Fault(
        "the correlation's factor is transposed",
        "models/correlation.py",
        "triangular_factor(_matrix(correlation, sources)).tolist()",
        "triangular_factor(_matrix(correlation, sources)).T.tolist()",
    ),
    # Events
    Fault(
        "timed events never fire",
        "engine/events/firing.py",
        "at = due[next_timed]",
        "at = math.nan",
    ),
    Fault(
        "a condition never fires a second time",
        "engine/events/firing.py",
        "elif not memory[event] and chosen",
        "elif not memory[event] and not firings[event] and chosen",
    ),
    Fault(
        "an event's rate is read at the end of the step",
        "engine/events/firing.py",
        "stage[RATE_TIME] = now - dt / 2",
        "stage[RATE_TIME] = now",
    ),
    Fault(
        "an event fires again on resuming",
        "engine/events/firing.py",
        "return firings > 0 and last_fired",
        "return firings < 0 and last_fired",
    ),
    Fault(
        "the reference fires coinciding events in reverse",
        "adapters/reference/events.py",
        "sorted(zip(events, times, strict=True))",
        "sorted(zip(events, times, strict=True), key=lambda each: -each[0])",
    ),
    # Tables
    Fault(
        "compiled code reads a table's column with the wrong stride",
        "engine/compiled/emitter.py",
        "INDEX(self.stride)",
        "INDEX(1)",
    ),
    Fault(
        "a compiled search passes over the second row",
        "engine/compiled/emitter.py",
        "while length > 1:",
        "while length > 2:",
    ),
    Fault(
        "no step is cut where a searched table jumps",
        "models/structure/timing.py",
        "own = [self._rows_met(part, inner)]",
        "own = []",
    ),
    # Whole individuals
    Fault(
        "exact jumps wait a tenth too long",
        "engine/jumps/thinning.py",
        "= -log(uniform(a, b)),",
        "= -1.1 * log(uniform(a, b)),",
    ),
    Fault(
        "exact jumps lose their random events",
        "engine/jumps/thinning.py",
        "elif eventful and mark < rate:",
        "elif eventful and mark < 0:",
    ),
    Fault(
        "a multinomial step leaves with the chance h, not 1 − exp(−h)",
        "engine/jumps/multinomial.py",
        "stay = vector_exp(-h)",
        "stay = 1 - h",
    ),
    Fault(
        "an event rounds each change alone",
        "models/formulas/rounding.py",
        "return [above - below for below, above in itertools.pairwise([S.Zero, *marks])]",
        "return [Floor(each + ROUNDING) for each in changes]",
    ),
    # Adapters
    Fault(
        "the libraries' clock is a step late",
        "adapters/translation.py",
        "(clock + p[_OFFSET])",
        "(clock + 1 + p[_OFFSET])",
    ),
    Fault(
        "diffrax is given the other calculus's Milstein",
        "adapters/diffrax.py",
        "problem.calculus.capitalize()}",
        "'Stratonovich' if problem.calculus == 'ito' else 'Ito'}",
    ),
    Fault(
        "sdeint gives every path the first one's noise",
        "adapters/sdeint.py",
        "window.noise.W[:, :, path : path + 1]",
        "window.noise.W[:, :, :1]",
    ),
    Fault(
        "torchsde reads the noise's matrix by columns",
        "adapters/torchsde.py",
        ".reshape(*y.shape, -1)",
        ".reshape(len(y), -1, y.shape[1]).transpose(1, 2)",
    ),
]
NO_FAULT = Fault(
    "no fault, as a control", "errors.py", "class EpidriftError", "class EpidriftError"
)


def first_alarm() -> str:
    """With whichever epidrift is imported. Only a wrong number counts, and no crash."""
    import epidrift as ed
    from tests.generated.checks import Trial, covering

    for number in covering():
        for check, error in Trial(number).outcomes().items():
            if isinstance(error, AssertionError):
                return f"model {number}, {check}"
    for name in ("sir-switching", "sir-demographic"):
        if not ed.compare(ed.catalog[name], seed=1).passed:
            return f"compare {name}"
    return ""


def caught_by(fault: Fault) -> str:
    with tempfile.TemporaryDirectory() as folder:
        for part in ("epidrift", "tests/generated", "benchmarks"):
            shutil.copytree(ROOT / part, Path(folder, part))
        file = Path(folder, "epidrift", fault.file)
        file.write_text(file.read_text("utf-8").replace(fault.right, fault.wrong), "utf-8")
        own = {"PYTHONPATH": folder, "EPIDRIFT_CACHE": f"{folder}/cache", "OMP_NUM_THREADS": "1"}
        code = "from benchmarks.planted_faults import first_alarm; print(first_alarm())"
        command = [sys.executable, "-W", "ignore", "-c", code]
        return subprocess.check_output(command, cwd=folder, env=os.environ | own, text=True).strip()


def main(processes: int | None = None) -> None:
    faults, alarms = [NO_FAULT, *FAULTS], []
    with ThreadPoolExecutor(processes or os.cpu_count()) as pool:
        for fault, alarm in zip(faults, pool.map(caught_by, faults), strict=True):
            print(f"{fault.name:62} {alarm or 'no alarm'}", flush=True)
            alarms.append(bool(alarm))
    print(f"{sum(alarms[1:])} of {len(FAULTS)} were caught")
    sys.exit(alarms != [False] + [True] * len(FAULTS))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
