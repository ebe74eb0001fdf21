"""Turning what was typed into models, solvers and keywords."""

import argparse
import contextlib
import functools
import importlib.util
import inspect
import re
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from epidrift.adapters.solver import Solver
from epidrift.adapters.stepper import Stepper
from epidrift.cli.options import PYTHON_FILE
from epidrift.cli.values import settled
from epidrift.errors import EpidriftError, listing, unknown
from epidrift.models.catalog import catalog
from epidrift.models.model import Model

_CONNECT_SECONDS = 10
Assignments = list[tuple[str, Any]]


def load_model(arguments: argparse.Namespace) -> Model:
    """The model that `options.add_model` describes, with its changes."""
    if match := PYTHON_FILE.fullmatch(arguments.model):
        model = _from_file(Model, **match.groupdict())
        if callable(model) and not inspect.signature(model).parameters:
            model = model()
        if not isinstance(model, Model):
            raise EpidriftError(
                f"{arguments.model} is not a Model. Name one made by ed.Model(...)."
            )
    else:
        model = catalog[arguments.model]
    for name, _ in arguments.set:
        if name in model.sde.equations.states and name not in model.sde.equations.parameters:
            raise EpidriftError(
                f"--set changes parameters, and {name!r} is a state. Use --initial."
            )
    return with_starts(with_values(model, "--set", arguments.set), "--initial", arguments.initial)


def with_values(model: Model, flag: str, given: Assignments) -> Model:
    place = model.sde.equations.parameters.locate
    typed = {name: settled(flag, name, value, place(name).size) for name, value in given}
    return model.with_parameters(**typed)


def with_starts(model: Model, flag: str, given: Assignments) -> Model:
    place = model.sde.equations.states.locate
    typed = {n: settled(flag, n, value, place(n).size, is_count=True) for n, value in given}
    return model.with_initial(**typed)


@contextlib.contextmanager
def keywords(arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The options of `options.add_run` that were given. A cluster is connected meanwhile."""
    given = {name: getattr(arguments, name) for name in arguments.run_options}
    given = {name: value for name, value in given.items() if value is not None or name == "error"}
    if "solver" in given:
        given["solver"] = _solver(given["solver"])
    if "solvers" in given:
        given["solvers"] = [_solver(name) for group in given["solvers"] for name in group]
    if "draws" in given:
        given["draws"] = read_values("--draws", given["draws"])
        changed = [*arguments.set, *arguments.initial]
        for name in (name for name, _ in changed if {name, f"{name}(0)"} & set(given["draws"])):
            raise EpidriftError(f"--draws gives each path its own {name}, so do not set it too.")
    if "scheduler" in given:
        with _client(given.pop("scheduler")) as client:
            yield given | {"executor": client}
    else:
        yield given


def read_values(flag: str, path: str) -> Any:
    """A table of numbers under a row of names. A first column with no name numbers the rows."""
    from epidrift.data.cells.columns import texts_of
    from epidrift.data.files.formats import read_grid

    try:
        cells = texts_of(read_grid(Path(path).expanduser(), []).below(0, as_written=True))
    except EpidriftError as error:
        # The keywords of `read_cases` have no option here.
        said = [each for each in re.split(r"(?<=\.) ", str(error)) if "=" not in each]
        advice = " Save the table alone, as CSV in UTF-8." * ("=" in str(error))
        raise EpidriftError(f"Cannot read {flag} {path}: {' '.join(said)}{advice}") from None
    cells = cells.loc[:, (cells != "").any()]
    if len(cells) < 2:
        raise EpidriftError(f"{flag} {path} has no rows under its names. Give it some.")
    table = cells.iloc[1:].replace("", "nan").set_axis(list(cells.iloc[0]), axis=1)
    return table if table.columns[0] else table.iloc[:, 1:]


def _solver(text: str) -> str | Solver:
    if not (match := PYTHON_FILE.fullmatch(text)):
        return text
    found = _from_file(Solver, **match.groupdict())
    return found if isinstance(found, Solver) else Stepper(found, name=match["name"])


def _from_file(kind: type, file: str, name: str | None) -> Any:
    """The named object or, without a name, the only one of a kind."""
    defined = _run_file(Path(file).expanduser().resolve())
    if name is not None:
        if name not in defined:
            own = [k for k, v in defined.items() if isinstance(v, kind) or inspect.isfunction(v)]
            raise unknown(f"name in {file},", name, own)
        return defined[name]
    candidates = {id(value): key for key, value in defined.items() if isinstance(value, kind)}
    if len(candidates) != 1:
        found = f"several: {listing(candidates.values())}" if candidates else "none"
        raise EpidriftError(
            f"{file} should define one {kind.__name__}, and has {found}. Name yours as {file}:NAME."
        )
    return defined[candidates.popitem()[1]]


@functools.cache
def _run_file(path: Path) -> dict[str, Any]:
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
    """Python's own complaint about such a file is of null bytes, or of a syntax error."""
    try:
        content = path.read_bytes()
        if b"\0" not in content:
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
    try:
        from distributed import Client
    except ImportError:
        raise EpidriftError("--scheduler needs Dask. Run pip install 'epidrift[dask]'.") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise EpidriftError(
            f"Cannot reach --scheduler {address}: {error}. Give the address that the "
            "scheduler prints."
        ) from error
