"""`epidrift fit`: `ed.fit` on a file, and a forecast from it."""

import argparse
import dataclasses
import warnings
from typing import Any

from epidrift.cli import options, output, values
from epidrift.cli.observations import EXAMPLES, observation
from epidrift.cli.reading import add_file, typed_time
from epidrift.errors import EpidriftError, SimulationWarning, positive_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    add_file(parser, "the data by date or in model time")
    for flag, form, meaning in (
        ("--observe", "COLUMN=DISTRIBUTION:STATE,…", f"how a column arises, as in {EXAMPLES}"),
        ("--changes-at", "NAME=DATE,…", "let a parameter take a new value on these dates"),
    ):
        parser.add_argument(
            flag,
            action="append",
            type=values.pair,
            default=[],
            required=flag == "--observe",
            metavar=form,
            help=f"{meaning} (repeatable)",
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
    parser.add_argument(
        "--origin", metavar="DATE", help="the date of t = 0 (default: the model's, or the first)"
    )
    for flag, form, meaning in (
        ("--time-factor", "FACTOR", "multiply the file's times, as by 7 from weeks to days"),
        ("--shift", "SPAN", "move the file's dates this many days later, or its times"),
        ("--forecast", "HORIZON", "forecast this far past the fitted data"),
        ("--hold-out", "SPAN", "leave out this last span of time, and score a forecast on it"),
        ("--particles", "COUNT", "in each filter (default: 2000)"),
        ("--starts", "COUNT", "the number of starting points (default: 4)"),
    ):
        kind = values.count if form == "COUNT" else values.number
        parser.add_argument(flag, type=kind, metavar=form, help=meaning)
    parser.set_defaults(shift=0)
    options.add_run(parser, "dt", "seed", "solver", "workers")
    options.pass_on(parser, "hold_out", "particles", "starts", "origin")
    options.add_output(parser, out="write the estimates as CSV, or the forecast if there is one")


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import keywords, load_model
    from epidrift.cli.preparing import prepared
    from epidrift.experiments.fitting import fit
    from epidrift.reports.tables import write_csv

    if not arguments.estimate:
        raise EpidriftError("--estimate is missing. Give a name and bounds, as in beta=0.5,5.")
    if arguments.forecast is not None:
        positive_number("--forecast", arguments.forecast)  # before the work of the fit
    model = load_model(arguments)
    observe = {column: observation(text, model.states) for column, text in arguments.observe}
    data, observe = prepared(arguments, observe, model)
    changes = {
        name: [
            typed_time("--changes-at", each, arguments, is_date=False)
            for each in values.words(text)
        ]
        for name, text in arguments.changes_at
    }
    estimate = {name: _bounds(name, bounds) for name, bounds in arguments.estimate}
    arguments.origin = typed_time("--origin", arguments.origin, arguments)
    with keywords(arguments) as given, warnings.catch_warnings():
        warnings.simplefilter("ignore", SimulationWarning)  # The result prints the same notes.
        result = fit(model, data, observe, estimate=estimate, changes_at=changes, **given)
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
