"""Printing a result, and writing the files that were asked for."""

import argparse
import json
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epidrift.errors import EpidriftError
from epidrift.files import check_destination, check_report_name

if TYPE_CHECKING:
    import pandas as pd

    from epidrift.experiments.result import Result


def check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse, before the work, a file that cannot be written or that would overwrite an input.

    A command whose --out is a folder stores it under another name than `out`.
    """
    inputs = [getattr(arguments, name, None) for name in ("model", "file", "data")]
    taken = {Path(str(each).partition(":")[0]).resolve() for each in inputs if each}
    for flag, check in (("out", check_destination), ("report", check_report_name)):
        if path := getattr(arguments, flag, None):
            if (target := check(path)) in taken:
                raise EpidriftError(
                    f"--{flag} {path} is already used by this command. Name another file."
                )
            taken.add(target)


def finish(
    result: "Result", arguments: argparse.Namespace, write: Callable[[str], Any] | None = None
) -> int:
    """Honour --json, --out and --report, and return the exit status.

    --out gets the result's table as CSV, unless `write` is given.
    """
    from epidrift.reports.tables import write_csv

    words, seed = ["epidrift", *arguments.words], getattr(result, "seed", None)
    if seed is not None and getattr(arguments, "seed", seed) is None:
        words += ["--seed", str(seed)]
    result._command = shlex.join(words)
    if arguments.out:
        (write or (lambda path: write_csv(result.table, path)))(arguments.out)  # type: ignore[attr-defined]
    if arguments.report:
        result.report(arguments.report)
    if arguments.json:
        print_json(result._data())
    else:
        print(result)
    for path in filter(None, [arguments.out, arguments.report]):
        print(f"Wrote {path}", file=sys.stderr)
    return 0 if getattr(result, "passed", True) else 1


def print_json(value: Any) -> None:
    from epidrift.reports.tables import plain

    print(json.dumps(plain(value), indent=2, allow_nan=False))


def print_table(table: "pd.DataFrame", arguments: argparse.Namespace) -> int:
    from epidrift.reports.terminal import table_text

    if arguments.json:
        print_json(table)
    else:
        print(table_text(table))
    return 0
