"""`epidrift fit`."""

import argparse
import copy
import dataclasses
import numbers
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from epidrift.cli import options, output, values
from epidrift.cli.reading import add_file, as_spelt, read_file, typed_time
from epidrift.errors import (
    DataWarning,
    EpidriftError,
    SimulationWarning,
    finite_number,
    positive_number,
    unknown,
    warn,
)

if TYPE_CHECKING:
    import pandas as pd

    from epidrift.experiments.fitting.observations.distributions import Observation
    from epidrift.models.model import Model

_EXAMPLES = (
    "in_bed=negative-binomial:I,size=20 or cases=poisson:I+R,over=7,fraction=0.3 or "
    "level=normal:X,sd=s or positive=binomial:share,trials=tested"
)
_KEYWORDS = ("hold_out", "particles", "starts", "origin")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    add_file(parser, "the data by date or in model time")
    for flag, form, meaning in (
        ("--observe", "COLUMN=DISTRIBUTION:STATE,…", f"how a column arises, as in {_EXAMPLES}"),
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
    options.add_run(parser, "dt", "seed", "solver", "workers")
    parser.set_defaults(run_options=(*parser.get_default("run_options"), *_KEYWORDS))
    options.add_output(parser, out="write the estimates as CSV, or the forecast if there is one")


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import keywords, load_model
    from epidrift.experiments.fitting import fit
    from epidrift.reports.tables import write_csv

    if not arguments.estimate:
        raise EpidriftError("--estimate is missing. Give a name and bounds, as in beta=0.5,5.")
    if arguments.forecast is not None:
        positive_number("--forecast", arguments.forecast)  # before the work of the fit
    model = load_model(arguments)
    observe = {column: _observation(text, model.states) for column, text in arguments.observe}
    data, observe = _differenced(
        _read(arguments, observe, model), observe, arguments, model.time_unit
    )
    changes = {
        name: [
            typed_time("--changes-at", each, arguments, dated=False) for each in values.words(text)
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
    both = dataclasses.replace(result, _forecast=forecast)
    return output.finish(both, arguments, lambda path: write_csv(forecast.table, path))


def _read(
    arguments: argparse.Namespace, observe: Mapping[str, "Observation"], model: "Model"
) -> "pd.DataFrame":
    from epidrift.experiments.fitting.observations.distributions import LAST_REPORT

    others = [getattr(each, key, None) for each in observe.values() for key in ("trials", "over")]
    no_columns = {*model.initial, *model.states, *model.outputs, *model.parameters, LAST_REPORT}
    beside = [name for name in others if isinstance(name, str) and name not in no_columns]
    data = read_file(arguments.file, arguments, dict.fromkeys([*observe, *beside]))
    return _retimed(data, arguments)


def _retimed(data: "pd.DataFrame", arguments: argparse.Namespace) -> "pd.DataFrame":
    import pandas as pd

    factor, shift = arguments.time_factor, finite_number("--shift", arguments.shift or 0)
    if isinstance(data.index, pd.DatetimeIndex):
        if factor is not None:
            raise EpidriftError("The file has dates, which need no --time-factor. Leave it out.")
        dates = data.index + pd.Timedelta(days=shift)
        if arguments.month_end and not (dates := dates + pd.offsets.MonthEnd(0)).is_unique:
            raise EpidriftError("--month-end needs one row for each month. Leave it out.")
        data = data.set_axis(dates)
        return data.asfreq("D") if arguments.daily else data
    if arguments.month_end:
        raise EpidriftError("--month-end needs dates in the file. Leave it out.")
    if arguments.daily:
        if data.index.dtype.kind != "i" or data.index.name not in ("day", "t"):
            raise EpidriftError("--daily needs dates or whole days in the file. Leave it out.")
        data = data.reindex(pd.RangeIndex(data.index[0], data.index[-1] + 1, name=data.index.name))
    if factor is not None:
        data = data.set_axis(data.index.to_numpy() * positive_number("--time-factor", factor))
    return data.set_axis(data.index + shift) if shift else data


def _bounds(name: str, typed: Any) -> Any:
    if isinstance(typed, values.Commas) and len(values.words(typed)) > 2:
        raise EpidriftError(
            f"--estimate {name}={typed} has more than two bounds. Write each with a decimal point, "
            "and with no mark for thousands."
        )
    return values.settled("--estimate", name, typed, 2)


def _differenced(
    data: "pd.DataFrame",
    observe: dict[str, "Observation"],
    arguments: argparse.Namespace,
    time_unit: str,
) -> tuple["pd.DataFrame", dict[str, "Observation"]]:
    """From --start to --end. Each change of a total is observed over its own span."""
    from epidrift.experiments.fitting.observations.frames import DAY
    from epidrift.models.calendar import days_in

    dated = data.index.dtype.kind == "M"
    for column in dict.fromkeys(as_spelt(name, data.columns) for name in arguments.difference):
        if column not in data.columns:
            raise unknown("column for --difference,", column, data.columns)
        totals, law = data[column].dropna(), observe.get(column)
        spans = totals.index.to_series().diff()
        spans = spans / DAY / days_in(time_unit) if dated else spans
        if law and law.is_increase:
            if isinstance(law.over, numbers.Real) and (abs(spans / law.over - 1) > 0.15).any():
                raise EpidriftError(
                    f"--observe has over={law.over:g} for {column!r}, but its totals are from "
                    f"{spans.min():g} to {spans.max():g} apart. With --difference, write increase "
                    "in its place."
                )
            data[name := f"span of {column}"] = spans
            observe[column] = copy.copy(law)
            vars(observe[column]).update(over=name)
        elif law:
            if lost := totals.diff().count() - data[column].diff().count():
                warn(
                    f"{lost:,} changes in {column!r} span blank rows, and are left out. To use "
                    "them, add increase to its --observe, with a state that counts up.",
                    category=DataWarning,
                )
            totals = data[column]
        data[column] = totals.diff()
    start, end = (_on_the_clock(name, arguments, dated) for name in ("start", "end"))
    if data.loc[start:end].empty:
        raise EpidriftError("No row of the file lies from --start to --end. Widen them.")
    return data.loc[start:end], observe


def _on_the_clock(name: str, arguments: argparse.Namespace, dated: bool) -> Any:
    """--start and --end are as the file has them, and move with its rows."""
    import pandas as pd

    from epidrift.experiments.fitting.observations.frames import DAY, moment

    flag, shift = f"--{name}", arguments.shift or 0
    if (typed := typed_time(flag, vars(arguments)[name], arguments, dated)) is None:
        return None
    if dated:
        date = moment(flag, typed) + shift * DAY
        return date + pd.offsets.MonthEnd(0) if arguments.month_end and name == "end" else date
    return finite_number(flag, typed) * (arguments.time_factor or 1) + shift


def _observation(text: str, states: Sequence[str]) -> "Observation":
    from epidrift.experiments.fitting.observations.distributions import (
        Binomial,
        NegativeBinomial,
        Normal,
        Poisson,
    )

    laws: dict[str, Any] = {
        "poisson": Poisson,
        "negative-binomial": NegativeBinomial,
        "normal": Normal,
        "binomial": Binomial,
    }
    name, _, rest = text.partition(":")
    if name.lower() not in laws:
        raise unknown("distribution in --observe,", name, laws)
    # A comma in brackets belongs to a label, as in I[0,1].
    of, *words = (word.strip() for word in re.split(r",(?![^\[]*\])", rest))
    if any(word[:1].isdigit() for word in words):
        raise EpidriftError(
            f"--observe has {text!r}, where commas part the settings. Write numbers with a decimal "
            "point, and with no mark for thousands."
        )
    settings = {
        key.strip(): _value(value.strip()) if equals else True
        for key, equals, value in (word.partition("=") for word in words)
    }
    if settings.get("over") == "last-report":
        settings["over"] = "last report"
    terms = [term.strip() for term in of.split("+")]

    def total(t: Any, x: Any, p: Any) -> Any:
        return sum(x[term].sum() for term in terms)

    try:
        quantity = total if len(terms) > 1 and of not in states else of
        return laws[name.lower()](_value(of) if of[:1].isdigit() else quantity, **settings)
    except TypeError:
        raise EpidriftError(
            f"--observe has {text!r}, where a setting is missing or unknown. Write it as in "
            f"{_EXAMPLES}."
        ) from None


def _value(text: str) -> float | str:
    """A number, or else a name or a date."""
    try:
        return values.number(text)
    except ValueError:
        return text
