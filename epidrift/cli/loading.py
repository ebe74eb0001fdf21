"""Turning what was typed into models, solvers and keywords. Commands import it inside `run`."""

import argparse
import contextlib
import functools
import importlib.util
import inspect
import runpy
import sys
import traceback
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epidrift.adapters.solver import Solver
from epidrift.adapters.stepper import Stepper
from epidrift.cli.options import PYTHON_FILE
from epidrift.cli.values import outside_brackets, resolved
from epidrift.errors import EpidriftError, listing, unknown
from epidrift.models.catalog import catalog
from epidrift.models.model import Model

if TYPE_CHECKING:
    import pandas as pd


def load_model(arguments: argparse.Namespace, name: str | None = None) -> Model:
    """The command's model, or else the one of this name, after --set, --initial and --logs."""
    model = _model(arguments.model if name is None else name)
    equations = model.sde.equations
    for changed, _ in arguments.set:
        if changed in equations.states and changed not in equations.parameters:
            raise EpidriftError(
                f"--set changes parameters, and {changed!r} is a state. Use --initial."
            )
    model = assigned(model, "--set", arguments.set, are_starts=False)
    return assigned(model, "--initial", arguments.initial, are_starts=True).in_logs(arguments.logs)


def assigned(model: Model, flag: str, given: list[tuple[str, Any]], are_starts: bool) -> Model:
    """A model with the parameters, or else the starting values, that an option has assigned."""
    names = model.sde.equations.states if are_starts else model.sde.equations.parameters
    typed = {
        name: resolved(flag, name, value, names.locate(name).size, is_count=are_starts)
        for name, value in given
    }
    return model.with_initial(**typed) if are_starts else model.with_parameters(**typed)


def call(
    experiment: Callable[..., Any], arguments: argparse.Namespace, *inputs: Any, **more: Any
) -> Any:
    """Run an experiment on its `inputs`, with `more` keywords and those of `options.add_run`.

    An option that was not typed is left to the experiment's default. With --scheduler, the cluster
    is connected for as long as it runs.
    """
    # --error has a default of its own, and its None means "none".
    given = {
        name: value
        for name in arguments.passed_on
        if (value := getattr(arguments, name)) is not None or name == "error"
    }
    if "solver" in given:
        given["solver"] = _solver(given["solver"])
    # These three take words that are each a list, as in --solvers a,b c.
    if "solvers" in given:
        given["solvers"] = list(map(_solver, chain(*given["solvers"])))
    if "dts" in given:
        given["dts"] = list(chain(*given["dts"]))
    if "infected" in given:
        names = outside_brackets(",".join(chain(*given["infected"])))
        given["infected"] = list(filter(None, names))
    if isinstance(given.get("draws"), str):  # For `sample` it is a number.
        given["draws"] = read_values("--draws", given["draws"])
        for name, _ in [*arguments.set, *arguments.initial]:
            if {name, f"{name}(0)"} & set(given["draws"]):
                raise EpidriftError(
                    f"--draws gives each path its own {name}, so do not set it too."
                )
    if "scheduler" not in given:
        return experiment(*inputs, **more, **given)
    with _client(given.pop("scheduler")) as client:
        return experiment(*inputs, **more, **given, executor=client)


def read_values(flag: str, path: str) -> "pd.DataFrame":
    """A table of values, as text, under a row of names. A first column with no name is dropped."""
    from epidrift.data.cells.columns import texts_of
    from epidrift.data.files.formats import read_grid
    from epidrift.data.files.grid import KeywordNeededError

    try:
        cells = texts_of(read_grid(Path(path).expanduser(), notes=[]).below(0, as_written=True))
    except KeywordNeededError as error:  # No option names this file's encoding or sheet.
        raise EpidriftError(
            f"Cannot read {flag} {path}: {error.finding} Save the table alone, as CSV in UTF-8."
        ) from None
    except EpidriftError as error:
        raise EpidriftError(f"Cannot read {flag} {path}: {error}") from None
    cells = cells.loc[:, (cells != "").any()]
    if len(cells) < 2:
        raise EpidriftError(f"{flag} {path} has no rows under its names. Give it some.")
    table = cells.iloc[1:].replace("", "nan").set_axis(list(cells.iloc[0]), axis=1)
    return table if table.columns[0] else table.iloc[:, 1:]


def _model(text: str) -> Model:
    """The model of a name in the catalogue, or of a file, where a function may make it."""
    if not (match := PYTHON_FILE.fullmatch(text)):
        return catalog[text]
    model = _from_file(Model, **match.groupdict())
    if callable(model) and not inspect.signature(model).parameters:
        model = model()
    if not isinstance(model, Model):
        raise EpidriftError(f"{text} is not a Model. Name one made by ed.Model(...).")
    return model


def _solver(text: str) -> str | Solver:
    """A solver's name as it is, or the solver in a file, where it may be a bare step function."""
    if not (match := PYTHON_FILE.fullmatch(text)):
        return text
    found = _from_file(Solver, **match.groupdict())
    return found if isinstance(found, Solver) else Stepper(found, name=match["name"])


def _from_file(kind: type, file: str, name: str | None) -> Any:
    """The named object of a Python file or, without a name, its only one of a kind."""
    defined = _run_file(Path(file).expanduser().resolve())
    if name in defined:
        return defined[name]
    if name is not None:
        own = [
            key
            for key, each in defined.items()
            if isinstance(each, kind) or inspect.isfunction(each)
        ]
        raise unknown(f"name in {file},", name, own)
    # One object may have two names.
    candidates = {id(value): key for key, value in defined.items() if isinstance(value, kind)}
    if len(candidates) != 1:
        found = f"several: {listing(candidates.values())}" if candidates else "none"
        raise EpidriftError(
            f"{file} should define one {kind.__name__}, and has {found}. Name yours as {file}:NAME."
        )
    return defined[candidates.popitem()[1]]


@functools.cache
def _run_file(path: Path) -> dict[str, Any]:
    """The names that a Python file defines. It runs once, however many are taken from it."""
    if not path.is_file():
        raise EpidriftError(f"Cannot read {path}: there is no such file. Check the path.")
    _require_python_text(path)
    sys.path.insert(0, str(path.parent))
    try:
        with contextlib.redirect_stdout(sys.stderr):  # Its prints must not spoil --json.
            return runpy.run_path(str(path), run_name="epidrift_user_file")
    except EpidriftError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        raise EpidriftError(
            f"{path.name}{''.join(lines[-1:])} raised {type(error).__name__}: {error}"
        ) from error


def _require_python_text(path: Path) -> None:
    """Refuse a file in the wrong encoding, of which Python would only report a syntax error."""
    try:
        if b"\0" not in (content := path.read_bytes()):
            importlib.util.decode_source(content)
            return
        encoding = "UTF-16, which Windows calls Unicode"
    except (SyntaxError, UnicodeDecodeError):
        encoding = "an old code page, such as Windows' ANSI"
    except OSError as error:
        raise EpidriftError(
            f"Cannot read {path}: {error.strerror}. Check its permissions."
        ) from None
    raise EpidriftError(f"{path.name} seems to be saved in {encoding}. Save it as UTF-8.")


def _client(address: str) -> Any:
    """A Dask client. Dask is optional, so its type cannot be named."""
    try:
        from distributed import Client
    except ImportError:
        raise EpidriftError("--scheduler needs Dask. Run pip install 'epidrift[dask]'.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise EpidriftError(
            f"Cannot reach --scheduler {address}: {error}. Give the address that the "
            "scheduler prints."
        ) from error
