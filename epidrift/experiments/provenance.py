"""What it takes to reproduce a result: the versions that were loaded, and the call or command."""

import functools
import importlib.metadata
import platform
import shlex
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from epidrift._version import __version__
from epidrift.models.catalog import catalog
from epidrift.models.model import Model

_LIBRARIES = ("numpy", "scipy", "sympy", "numba", "diffrax", "jax", "torchsde", "torch", "sdeint")
_VERBS_WITH_COMMANDS = ("simulate", "compare", "convergence", "threshold")
_loaded_elsewhere: dict[str, str] = {}


def versions() -> dict[str, str]:
    """The versions of epidrift, of Python and of the numerical libraries that are loaded."""
    loaded = {name: _version(name) for name in _LIBRARIES if sys.modules.get(name)}
    python = platform.python_version()
    return {"epidrift": __version__, "Python": python, **_loaded_elsewhere, **loaded}


def note_versions(found: Mapping[str, str]) -> None:
    """Record the libraries that another process has loaded on behalf of this one."""
    _loaded_elsewhere.update(found)


@functools.cache
def _version(library: str) -> str:
    return getattr(sys.modules[library], "__version__", None) or importlib.metadata.version(library)


def keywords_text(options: Mapping[str, Any]) -> str:
    """Keywords as they stand in a call. None is left out, and `...` stands for what is too long."""
    return ", ".join(
        f"{key}={'...' if value is ... else repr(value)}"
        for key, value in options.items()
        if value is not None
    )


def catalogue_command(verb: str, model: Model, options: Mapping[str, Any]) -> str:
    """The shell command for a catalogue model, or nothing if some change to it has no flag."""
    if verb not in _VERBS_WITH_COMMANDS or model.name not in catalog:
        return ""
    sde, original = model.sde, catalog[model.name].sde
    if any(getattr(sde, k) != getattr(original, k) for k in ("equations", "calculus", "t_start")):
        return ""
    words = ["epidrift", verb, model.name]
    for flag, labels, usual, values in (
        ("--set", sde.equations.parameters.labels, original.values, sde.values),
        ("--initial", model.states, original.with_values(sde.values).start, sde.start),
    ):
        for place in np.flatnonzero(values != usual):
            words += [flag, f"{labels[place]}={values[place].item()!r}"]
    if sde.logs:
        words += ["--logs", ",".join(sde.equations.states.names_of(sde.logs))]
    typed = {key: _typed(key, value) for key, value in options.items() if value is not None}
    for key, values_typed in typed.items():
        if values_typed is None:
            return ""
        words += [f"--{key.replace('_', '-')}", *values_typed]
    return shlex.join(words)


def _typed(key: str, value: Any) -> list[str] | None:
    """The words that follow an option's flag, or None if its value cannot be typed."""
    is_list = isinstance(value, list | tuple)
    items = value if is_list else [value]
    if not all(isinstance(item, str | int | float) for item in items):
        return None
    if value is True:
        return []
    if key == "force":  # Its flag is for all solvers, and can name none.
        return None
    if key == "new_infections":  # A term may hold commas.
        return list(items)
    if key == "save_at" and is_list and len(items) == 1:  # Without a comma it would be a spacing.
        return [f"{items[0]},"]
    return [",".join(map(str, items))]
