"""Five published studies, run again. Each module is a script on the public interface."""

import importlib
from typing import TYPE_CHECKING, Any

from epidrift.errors import unknown

if TYPE_CHECKING:
    from epidrift.experiments.studies.study import Study

SOURCES = {
    "sir-vital": "Dal Cin (2023)",
    "sird-peru": "Quispe and Rubio (2024)",
    "sir-demographic": "Frost (2020)",
    "sir-stratonovich": "Lanconelli and Mori (2022)",
    "sir-saturated": "El Berrai (2016)",
}


def run_study(name: str, *, seed: int = 0, effort: float = 1.0, **inputs: Any) -> "Study":
    """Run one study.

    Args:
        effort: A factor on its numbers of paths.
        inputs: For sird-peru, `cases`: daily cumulative confirmed, recovered and deaths.
    """
    from epidrift.experiments.studies.study import Study

    if name not in SOURCES:
        raise unknown("study", name, SOURCES)
    study = Study(name, SOURCES[name], seed, effort)
    importlib.import_module(f"{__name__}.{name.replace('-', '_')}").run(study, **inputs)
    return study
