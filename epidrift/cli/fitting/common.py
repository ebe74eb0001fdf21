"""What `fit`, `sample` and `backtest` share: their options, their inputs and their ending."""

import argparse
import dataclasses
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from epidrift.cli import options, output, values
from epidrift.cli.reading import add_file, typed_time
from epidrift.errors import EpidriftError, SimulationWarning, positive_number

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def count_option(meaning: str) -> dict[str, Any]:
    return {"type": values.count, "metavar": "COUNT", "help": meaning}


def add_problem(parser: argparse.ArgumentParser) -> None:
    """Add the model, the file and what is done to it, and the options of the filter."""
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
    parser.add_argument(
        "--difference",
        action="append",
        default=[],
        metavar="COLUMN",
        help="replace a running total by its change from one report to the next (repeatable)",
    )
    parser.add_argument(
        "--weekly",
        type=str.lower,
        choices=_WEEKDAYS,
        metavar="WEEKDAY",
        help="with --difference, keep only the totals of this day, as saturday",
    )
    for flag, meaning in (
        ("--drop-negative", "leave out each change that is below zero, as after a correction"),
        ("--daily", "add a blank row for each missing day"),
        ("--month-end", "move each date to the last day of its month"),
    ):
        parser.add_argument(flag, action="store_true", help=meaning)
    for flag, form, default, meaning in (
        ("--time-factor", "FACTOR", None, "multiply the file's times, as by 7 from weeks to days"),
        ("--shift", "SPAN", 0, "move the file's dates this many days later, or its times"),
    ):
        parser.add_argument(flag, type=values.number, metavar=form, default=default, help=meaning)
    options.add_run(
        parser,
        *("dt", "seed", "solver", "workers"),
        origin={
            "metavar": "DATE",
            "help": "the date of t = 0 (default: the model's, or the first)",
        },
        particles=count_option("in each filter (default: as many as the likelihood needs)"),
    )


def add_estimate(parser: argparse.ArgumentParser, starts: int) -> None:
    meaning = "what to estimate, and its bounds; without any the model keeps its values"
    options.add_assignments(parser, "--estimate", "NAME=LOW,HIGH", meaning)
    options.add_run(
        parser, starts=count_option(f"the number of starting points (default: {starts})")
    )


def add_inference(parser: argparse.ArgumentParser, table: str) -> None:
    """Add the options that `infer` reads. `table` is what --out writes."""
    meaning = "let a parameter take a new value on these dates"
    options.add_assignments(parser, "--changes-at", "NAME=DATE,…", meaning, read=values.pair)
    parser.add_argument(
        "--forecast", type=values.number, metavar="HORIZON", help="forecast this far past the data"
    )
    options.add_run(
        parser,
        hold_out={
            "type": values.number,
            "metavar": "SPAN",
            "help": "leave out this last span of time, and score a forecast on it",
        },
        checkpoint={
            "metavar": "FILE",
            "help": "keep the finished stages here, and go on from them",
        },
    )
    options.add_output(
        parser, out=f"write {table} as CSV, or the forecast if there is one; to .nc, the whole fit"
    )


def bounds(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those of each --estimate. Three numbers mean that one has a comma in it."""
    for name, typed in arguments.estimate:
        if isinstance(typed, values.NumberOrList) and len(values.words(typed)) > 2:
            raise EpidriftError(
                f"--estimate {name}={typed} has more than two bounds. Write each with a decimal "
                "point, and with no mark for thousands."
            )
    return {k: values.resolved("--estimate", k, typed, size=2) for k, typed in arguments.estimate}


def times(flag: str, text: str, arguments: argparse.Namespace) -> list[Any]:
    return [typed_time(flag, each, arguments, is_date=False) for each in values.words(text)]


def on_file(
    verb: Callable[..., Any], arguments: argparse.Namespace, unknown: Collection[str], **more: Any
) -> Any:
    """Read and prepare the file, and call a verb on it that has some `unknown` names."""
    from epidrift.cli.loading import call, load_model
    from epidrift.cli.observations import observation
    from epidrift.cli.preparing import prepared

    model = load_model(arguments)
    observe = {column: observation(text, model.states) for column, text in arguments.observe}
    data = prepared(arguments, observe, model, unknown)
    arguments.origin = typed_time("--origin", arguments.origin, arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SimulationWarning)  # The result prints the same notes.
        return call(verb, arguments, model, data, observe, **more)


def infer(
    verb: Callable[..., Any], arguments: argparse.Namespace, table: str, **unknowns: Any
) -> int:
    """Fit or sample, forecast if --forecast or --hold-out asks, and write the attribute `table`."""
    from epidrift.reports.tables import write_csv

    if arguments.forecast is not None:
        positive_number("--forecast", arguments.forecast)  # before the work of the fit
    changes = {name: times("--changes-at", text, arguments) for name, text in arguments.changes_at}
    result = on_file(verb, arguments, *unknowns.values(), changes_at=changes, **unknowns)
    forecast = None
    if arguments.forecast is not None or arguments.hold_out is not None:
        forecast = result.forecast(arguments.forecast, workers=arguments.workers)

    def write(path: str) -> Path:
        if Path(path).suffix.lower() == ".nc":
            return result.save(path)
        return write_csv(forecast.table if forecast else getattr(result, table), path)

    return output.finish(dataclasses.replace(result, _forecast=forecast), arguments, write)
