"""`epidrift fit`: `ed.fit` on a file, and a forecast from it."""

import argparse
import dataclasses
import warnings
from typing import Any

from epidrift.cli import options, output, values
from epidrift.cli.reading import add_file, typed_time
from epidrift.errors import EpidriftError, SimulationWarning, positive_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    add_file(parser, "the data by date or in model time")
    options.add_assignments(
        parser,
        "--observe",
        "COLUMN=DISTRIBUTION:STATE,…",
        f"how a column arises, as in {options.OBSERVATIONS}",
        read=values.pair,
        required=True,
    )
    options.add_assignments(
        parser,
        "--changes-at",
        "NAME=DATE,…",
        "let a parameter take a new value on these dates",
        read=values.pair,
    )
    options.add_assignments(
        parser, "--estimate", "NAME=LOW,HIGH", "what to estimate, and its bounds"
    )
    parser.add_argument(
        "--difference",
        action="append",
        default=[],
        metavar="COLUMN",
        help="replace a running total by its change from one report to the next (repeatable)",
    )
    parser.add_argument("--daily", action="store_true", help="add a blank row for each missing day")
    parser.add_argument(
        "--month-end", action="store_true", help="move each date to the last day of its month"
    )
    options.add_run(
        parser,
        origin={
            "metavar": "DATE",
            "help": "the date of t = 0 (default: the model's, or the first)",
        },
    )
    for flag, form, default, meaning in (
        ("--time-factor", "FACTOR", None, "multiply the file's times, as by 7 from weeks to days"),
        ("--shift", "SPAN", 0, "move the file's dates this many days later, or its times"),
        ("--forecast", "HORIZON", None, "forecast this far past the fitted data"),
    ):
        parser.add_argument(flag, type=values.number, metavar=form, default=default, help=meaning)
    options.add_run(
        parser,
        hold_out={
            "type": values.number,
            "metavar": "SPAN",
            "help": "leave out this last span of time, and score a forecast on it",
        },
        particles={
            "type": values.count,
            "metavar": "COUNT",
            "help": "in each filter (default: as many as the likelihood needs)",
        },
        starts={
            "type": values.count,
            "metavar": "COUNT",
            "help": "the number of starting points (default: 4)",
        },
    )
    options.add_run(parser, "dt", "seed", "solver", "workers")
    options.add_output(parser, out="write the estimates as CSV, or the forecast if there is one")


def run(arguments: argparse.Namespace) -> int:
    """Read and prepare the file, fit it, and forecast if --forecast or --hold-out asks."""
    from epidrift.cli.loading import call, load_model
    from epidrift.cli.observations import observation
    from epidrift.cli.preparing import prepared
    from epidrift.experiments.fitting import fit
    from epidrift.reports.tables import write_csv

    if not arguments.estimate:
        raise EpidriftError("--estimate is missing. Give a name and bounds, as in beta=0.5,5.")
    if arguments.forecast is not None:
        positive_number("--forecast", arguments.forecast)  # before the work of the fit
    model = load_model(arguments)
    observe = {column: observation(text, model.states) for column, text in arguments.observe}
    data = prepared(arguments, observe, model)
    changes = {
        name: [
            typed_time("--changes-at", each, arguments, is_date=False)
            for each in values.words(text)
        ]
        for name, text in arguments.changes_at
    }
    estimate = {name: _bounds(name, bounds) for name, bounds in arguments.estimate}
    arguments.origin = typed_time("--origin", arguments.origin, arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SimulationWarning)  # The result prints the same notes.
        result = call(fit, arguments, model, data, observe, estimate=estimate, changes_at=changes)
    if arguments.forecast is None and arguments.hold_out is None:
        return output.finish(result, arguments)
    forecast = result.forecast(arguments.forecast, workers=arguments.workers)
    with_forecast = dataclasses.replace(result, _forecast=forecast)
    return output.finish(with_forecast, arguments, lambda path: write_csv(forecast.table, path))


def _bounds(name: str, typed: Any) -> Any:
    """The two bounds of an --estimate. Three numbers mean that one has a comma in it."""
    if isinstance(typed, values.NumberOrList) and len(values.words(typed)) > 2:
        raise EpidriftError(
            f"--estimate {name}={typed} has more than two bounds. Write each with a decimal point, "
            "and with no mark for thousands."
        )
    return values.resolved("--estimate", name, typed, size=2)
