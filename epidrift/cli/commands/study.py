"""`epidrift study`: one published study or all, each written to a folder."""

import argparse
import sys
from pathlib import Path

from epidrift.cli import options, output, values
from epidrift.cli.reading import add_reading, read_file
from epidrift.errors import EpidriftError, unknown
from epidrift.studies import SOURCES, WITH_CASES, run_study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", help=f"all, or one of: {', '.join(SOURCES)}")
    parser.add_argument(
        "--out",
        dest="folder",
        default="studies",
        metavar="DIR",
        help="the folder for the HTML report and the CSV tables (default: studies)",
    )
    parser.add_argument(
        "--data",
        metavar="FILE",
        help=f"for {WITH_CASES}: a daily series of cumulative confirmed, recovered and deaths",
    )
    parser.add_argument("--seed", type=values.number, default=0, help="default: 0")
    parser.add_argument(
        "--effort", type=values.number, default=1, help="a factor on the paths (default: 1)"
    )
    options.add_json(parser)
    add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    """Write each study as it ends. With --json, all are printed together at the end."""
    from epidrift.experiments.fitting.rates import COUNTS

    if arguments.name not in ("all", *SOURCES):
        raise unknown("study", arguments.name, ["all", *SOURCES])
    names = list(SOURCES) if arguments.name == "all" else [arguments.name]
    if arguments.data and WITH_CASES not in names:
        raise EpidriftError(f"--data is for {WITH_CASES}, not {arguments.name}. Leave it out.")
    cases = read_file(arguments.data, arguments, COUNTS) if arguments.data else None
    folder = Path(arguments.folder).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise EpidriftError(
            f"Cannot make the folder --out {arguments.folder}: {error.strerror}. Choose another."
        ) from error
    found = {}
    for name in names:
        print(f"Running {name}", file=sys.stderr)
        given = cases if name == WITH_CASES else None
        study = run_study(name, seed=arguments.seed, effort=arguments.effort, cases=given)
        study._command = output.command_line(arguments)
        report, *tables = study.write(folder)
        print(f"Wrote {report} and {len(tables)} CSV files beside it", file=sys.stderr)
        found[name] = study._data()
        if not arguments.json:
            print(study, end="\n\n", flush=True)
    if arguments.json:
        print(output.json_text(found if arguments.name == "all" else found[arguments.name]))
