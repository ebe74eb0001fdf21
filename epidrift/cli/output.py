"""Printing a result, and writing the files that were asked for."""

import argparse
import functools
import itertools
import json
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epidrift.cli.options import PYTHON_FILE
from epidrift.errors import EpidriftError
from epidrift.files import check_destination, check_report_name
from epidrift.progress import announced

if TYPE_CHECKING:
    from epidrift.experiments.result import Result


def check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse, before the work, a file that cannot be written or that would overwrite an input.

    A command whose --out is a folder stores it under another name than `out`.
    """
    # A command reads its data, and the Python of its model and solvers.
    given = vars(arguments)
    lists = [*(given.get("solvers") or []), *(given.get("scenario") or [])]
    named = filter(None, itertools.chain([given.get("model"), given.get("solver")], *lists))
    code = [match["file"] for match in map(PYTHON_FILE.fullmatch, named) if match]
    files = map(given.get, ["file", "data", "draws", "points", "resume", "checkpoint"])
    data = [each for each in files if each and isinstance(each, str)]
    taken = [Path(each).expanduser().resolve() for each in (*code, *data)]
    for flag, check in (("out", check_destination), ("report", check_report_name)):
        if path := given.get(flag):
            target = check(path)
            if any(_is_same_file(target, each) for each in taken):
                raise EpidriftError(
                    f"--{flag} {path} is already used by this command. Name another file."
                )
            taken.append(target)


def _is_same_file(first: Path, second: Path) -> bool:
    """Whether two paths are one file, as they may be by a link or on a disk that ignores case."""
    try:
        return first.samefile(second)
    except OSError:
        return first == second


def finish(
    result: "Result", arguments: argparse.Namespace, write: Callable[[str], Any] | None = None
) -> int:
    """Honour --json, --out and --report, and return the exit status.

    --out gets the result's table as CSV, unless `write` is given.
    """
    from epidrift.reports.tables import write_csv
    from epidrift.reports.terminal import page_text

    result._command = command_line(arguments, getattr(result, "seed", None))
    if arguments.out and write:
        write(arguments.out)
    elif arguments.out:
        write_csv(result.table, arguments.out)  # type: ignore[attr-defined]
    page = functools.cache(announced("preparing the result")(result._page))
    if arguments.report:
        from epidrift.reports.html import write_report

        write_report(page, arguments.report)
    print(json_text(result._data()) if arguments.json else page_text(page()))
    for path in filter(None, [arguments.out, arguments.report]):
        print(f"Wrote {path}", file=sys.stderr)
    return 0 if getattr(result, "passed", True) else 1


def command_line(arguments: argparse.Namespace, seed: int | None = None) -> str:
    """The command that repeats this one. A fresh seed is added, unless a resumed file holds it."""
    given = vars(arguments)
    is_fresh = "seed" in given and given["seed"] is None and not given.get("resume")
    added = ["--seed", str(seed)] if is_fresh and seed is not None else []
    return shlex.join(["epidrift", *arguments.words, *added])


def json_text(value: Any) -> str:
    from epidrift.reports.tables import plain

    return json.dumps(plain(value), indent=2, allow_nan=False)
