"""Options that several commands share. Each is named after its keyword in Python."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from epidrift.cli.values import (
    assignment,
    count,
    number,
    outside_brackets,
    share_or_none,
    time,
    times,
    words,
)

PYTHON_FILE = re.compile(r"(?P<file>.+\.py)(?::(?P<name>[^:/\\]+))?")
"""A model or a solver in the user's own file, as `file.py` or `file.py:name`."""

_RUN_OPTIONS: dict[str, dict[str, Any]] = {
    "t_end": {"type": time, "help": "the horizon, a time or a date (default: the model's)"},
    "dt": {"type": number, "help": "the longest step"},
    "paths": {"type": count, "help": "the number of paths"},
    "seed": {"type": number, "help": "default: a fresh one, which is recorded"},
    "solver": {"help": "library:scheme, or file.py[:name] for your own (default: auto)"},
    "solvers": {
        "action": "extend",
        "type": words,
        "nargs": "+",
        "metavar": "SOLVER",
        "help": "library:scheme, a whole library, or file.py[:name] for your own",
    },
    "save_at": {"type": times, "help": "a spacing such as 0.1, or times such as 2,7 or 10,"},
    "error": {
        "type": share_or_none,
        "default": 0.01,
        "help": "the step's bias to accept, or none to skip the check (default: 0.01)",
    },
    "draws": {"metavar": "FILE", "help": "a table with a row of values for each path"},
    "force": {"action": "store_true", "help": "run solvers known to be wrong for this model"},
    "workers": {"type": number, "help": "the number of threads (default: one for each core)"},
    "scheduler": {"metavar": "ADDRESS", "help": "run on the Dask cluster at this address"},
}

TIME = {"type": time, "help": "a time or a date"}
STATES: dict[str, Any] = {"type": outside_brackets, "metavar": "STATE[,STATE…]"}
"""The settings of an option that takes one time, and of one that takes some states."""

ENSEMBLE = tuple(name for name in _RUN_OPTIONS if name not in ("solvers", "draws"))
"""The options of a command that simulates one ensemble."""

OBSERVATIONS = (
    "in_bed=negative-binomial:I,size=20 or cases=poisson:I+R,over=7,fraction=0.3 or "
    "level=normal:X,sd=s or positive=binomial:share,trials=tested"
)
"""Examples of --observe, for its help and its errors."""


def flag_of(keyword: str) -> str:
    """The option for a keyword of Python: `--t-end` for `t_end`."""
    return "--" + keyword.replace("_", "-")


def add_model(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    """Add the model, with --set, --initial and --logs. `loading.load_model` reads them."""
    parser.add_argument(
        "model",
        nargs="?" if optional else None,
        help="a name from `epidrift models`, or file.py[:name]",
    )
    add_assignments(parser, "--set", "NAME=VALUE", "change a parameter")
    add_assignments(parser, "--initial", "NAME=VALUE", "change a state's start")
    logs = "step these states in logarithms; alone, all that cannot reach zero"
    parser.add_argument("--logs", nargs="?", const=True, default=False, help=logs, **STATES)


def add_assignments(
    parser: argparse.ArgumentParser,
    flag: str,
    form: str,
    meaning: str,
    read: Callable[[str], tuple[str, Any]] = assignment,
    required: bool = False,
) -> None:
    """Add an option that gathers a list of (name, value), each of which is `read` from its text."""
    parser.add_argument(
        flag,
        action="append",
        type=read,
        required=required,
        default=[],
        metavar=form,
        help=f"{meaning} (repeatable)",
    )


def add_run(parser: argparse.ArgumentParser, *shared: str, **own: dict[str, Any]) -> None:
    """Add options that `loading.call` hands to the experiment, as keywords of their names.

    Some are `shared` among commands. The command's `own` come with their settings for argparse.
    """
    for name, settings in ({name: _RUN_OPTIONS[name] for name in shared} | own).items():
        aliases = ["--solver"] if name == "solvers" else []
        parser.add_argument(flag_of(name), *aliases, **settings)
    parser.set_defaults(passed_on=(*(parser.get_default("passed_on") or ()), *shared, *own))


def add_infected(parser: argparse.ArgumentParser) -> None:
    """Add the options that a threshold needs."""
    add_run(
        parser,
        infected={
            "action": "append",
            "nargs": "+",
            "metavar": "STATE",
            "help": "every state that carries infection, as in E,I; by default the model's",
        },
        new_infections={
            "action": "extend",
            "nargs": "+",
            "metavar": "TERM",
            "help": "what R0 counts as new infections, as in 'beta*S*I' or 'S->E'",
        },
    )


def add_method(parser: argparse.ArgumentParser) -> None:
    """Add the options that say how a distribution or a first passage is to be found."""
    add_run(
        parser,
        *("paths", "seed", "solver"),
        method={
            "choices": ["master", "fokker-planck", "simulation"],
            "help": "default: the model's equation where it fits, and else simulation",
        },
        mesh={"type": count, "help": "the nodes along each free state, for fokker-planck"},
    )


def add_output(parser: argparse.ArgumentParser, out: str = "write the table as CSV") -> None:
    """Add --out, whose help is `out`, and --report and --json. `output.finish` honours them."""
    parser.add_argument("--out", metavar="FILE", help=out)
    parser.add_argument("--report", metavar="FILE", help="write an HTML report")
    add_json(parser)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")
