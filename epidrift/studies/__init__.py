"""Five published studies, run again. Each module is a script on the public interface."""

import importlib
from typing import TYPE_CHECKING, Any

from epidrift.errors import EpidriftError, unknown
from epidrift.progress import announced

if TYPE_CHECKING:
    from epidrift.studies.study import Study

SOURCES = {
    "sir-vital": "Dal Cin (2023)",
    "sird-peru": "Quispe and Rubio (2024)",
    "sir-demographic": "Frost (2020)",
    "sir-stratonovich": "Lanconelli and Mori (2022)",
    "sir-saturated": "El Berrai (2016)",
}
WITH_CASES = "sird-peru"


@announced("study")
def run_study(name: str, *, seed: int = 0, effort: float = 1.0, cases: Any = None) -> "Study":
    """Run a published study again, and judge its claims.

    Use it to see which claims of one of the five published studies can be reproduced, and why.

    Args:
        effort: A factor on its numbers of paths.
        cases: For sird-peru, a frame of daily cumulative confirmed, recovered and deaths.

    Example:
        >>> study = ed.run_study("sir-demographic", effort=0.02)
        >>> study.table["verdict"].iloc[0]
        'not reproduced'
    """
    from epidrift.studies.study import Study

    if name not in SOURCES:
        raise unknown("study", name, SOURCES)
    if cases is not None and name != WITH_CASES:
        raise EpidriftError(f"cases is for {WITH_CASES}, not for {name}. Leave it out.")
    inputs = {} if cases is None else {"cases": cases}
    study = Study(name, SOURCES[name], seed, effort)
    importlib.import_module(f"{__name__}.{name.replace('-', '_')}").run(study, **inputs)
    return study
