"""`epidrift backtest`: `ed.backtest` on a file."""

import argparse

from epidrift.cli import options, output, values
from epidrift.cli.fitting import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_problem(parser)
    common.add_estimate(parser, starts=2)
    parser.add_argument("--dates", required=True, metavar="DATE,…", help="when to forecast from")
    horizon = {"type": values.number, "required": True, "help": "how far to forecast from each"}
    options.add_run(parser, "paths", horizon=horizon)
    options.add_output(parser, out="write each value that was forecast, with its scores, as CSV")


def run(arguments: argparse.Namespace) -> int:
    from epidrift.experiments.fitting import backtest

    estimate, dates = common.bounds(arguments), common.times("--dates", arguments.dates, arguments)
    result = common.on_file(backtest, arguments, estimate, estimate=estimate, dates=dates)
    return output.finish(result, arguments)
