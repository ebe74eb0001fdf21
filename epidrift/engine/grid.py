"""The times at which a solver steps."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Grid:
    """Equal steps from `t_start` to `t_end`."""

    t_end: float
    steps: int
    t_start: float = 0.0

    @property
    def span(self) -> float:
        return self.t_end - self.t_start

    @property
    def dt(self) -> float:
        return self.span / self.steps

    def time(self, step: Any) -> Any:
        # Multiplying first makes round times exact, which matters where a rate jumps at one.
        return self.t_start + step * self.span / self.steps
