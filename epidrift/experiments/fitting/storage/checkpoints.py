"""Checkpoints: the finished stages of a long call, from which the same call can go on.

The call is simply made again. A stage that is done gives its stored outcome at once, and leaves the
random numbers where it had left them. So the result is that of an unbroken call.
"""

import contextlib
import math
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, listing, plural
from epidrift.experiments.fitting.storage import records
from epidrift.experiments.settings import choose_seed
from epidrift.files import PathLike, check_destination
from epidrift.spelling import argument

Outcome = TypeVar("Outcome")
FORMAT, _VERSION = "epidrift checkpoint", 1
_SECONDS_BETWEEN_WRITES = 30


@dataclass(eq=False)
class Checkpoint:
    """The outcome of each stage by its name. As it is made by default, it is never written.

    Attributes:
        write: It is called after a stage, if the last call was long enough ago.
        reached: How far the work has come, in words.
    """

    stages: dict[str, Any] = field(default_factory=dict)
    write: Callable[[], object] = lambda: None
    reached: str = ""
    _written: float = -math.inf

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process keeps none of its stages here."""
        return Checkpoint, ()

    def stage(
        self, name: str, work: Callable[[], Outcome], generator: np.random.Generator
    ) -> Outcome:
        """What `work` gives. It may draw from the `generator`, and spawn others from it."""
        bits: Any = generator.bit_generator
        if name not in self.stages:
            self._keep(name, (work(), bits.state, bits.seed_seq.n_children_spawned))
        outcome, bits.state, spawned = self.stages[name]
        bits.seed_seq.spawn(max(spawned - bits.seed_seq.n_children_spawned, 0))
        return outcome

    def map(
        self,
        name: str,
        work: Callable[[Any, np.random.Generator], Outcome],
        items: Sequence[Any],
        generator: np.random.Generator,
        pool: Pool,
    ) -> Iterator[Outcome]:
        """As `map_seeded`, with each item as a stage."""
        tasks = zip(items, generator.spawn(len(items)), strict=True)
        named = {f"{name} {number}": task for number, task in enumerate(tasks)}
        undone = [task for key, task in named.items() if key not in self.stages]
        outcomes = pool.map(lambda task: work(*task), undone)
        for key in named:
            if key not in self.stages:
                self._keep(key, next(outcomes))
            yield self.stages[key]

    def _keep(self, name: str, outcome: Any) -> None:
        self.stages[name] = outcome
        if time.monotonic() > self._written + _SECONDS_BETWEEN_WRITES:
            self.write()
            self._written = time.monotonic()


@contextlib.contextmanager
def checkpointed(
    path: PathLike | None, call: Callable[[], dict[str, Any]], seed: int | None
) -> Iterator[tuple[Checkpoint, int]]:
    """The checkpoint and the seed of a call. The file is removed once the block has finished.

    Without a `path`, an interruption leaves the stages in a temporary file, and names that.
    `call` gives all that a call must repeat in order to go on, by the words that name it.
    """

    def write(file: PathLike) -> None:
        contents = {"call": call(), "seed": seed, "stages": checkpoint.stages}
        records.write(contents, file, FORMAT, _VERSION)

    checkpoint = Checkpoint()
    if path is not None:
        checkpoint.write = lambda: write(path)
        if check_destination(path).exists():
            saved = records.read(path, FORMAT, _VERSION)
            _require_same_call(saved, call(), seed, path)
            checkpoint.stages, seed = saved["stages"], saved["seed"]
    seed = choose_seed(seed)
    try:
        yield checkpoint, seed
    except KeyboardInterrupt as interruption:
        if checkpoint.stages:
            file = path or Path(tempfile.mkdtemp(prefix="epidrift-"), "checkpoint.nc")
            write(file)
            again = f"To go on, repeat the call with {argument('checkpoint', str(file))}."
            kept = f"It has kept {plural(len(checkpoint.stages), 'finished stage')}."
            interruption.add_note(f"{checkpoint.reached or kept} {again}")
        raise
    if path is not None:
        check_destination(path).unlink(missing_ok=True)


def _require_same_call(
    saved: dict[str, Any], call: dict[str, Any], seed: int | None, path: PathLike
) -> None:
    differing = [
        key for key in {**saved["call"], **call} if saved["call"].get(key) != call.get(key)
    ]
    if differing := differing + ([] if seed in (None, saved["seed"]) else ["seed"]):
        raise EpidriftError(
            f"{argument('checkpoint', str(path))} is from a call that differs in "
            f"{listing(differing)}. Repeat that call, or name another file."
        )
