"""`epidrift rates`: `ed.estimate_rates` on a file."""

import argparse

from epidrift.cli import options, output, values
from epidrift.cli.reading import add_file, read_file, typed_time


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file(parser, "cumulative confirmed, recovered and deaths")
    parser.add_argument(
        "--population", type=values.population, required=True, help="how many people"
    )
    options.add_output(parser, out="write the daily rates as CSV")


def run(arguments: argparse.Namespace) -> int:
    from epidrift.experiments.fitting.rates import COUNTS, estimate_rates

    rates = estimate_rates(
        read_file(arguments.file, arguments, COUNTS),
        population=arguments.population,
        start=typed_time("--start", arguments.start, arguments),
        end=typed_time("--end", arguments.end, arguments),
    )
    return output.finish(rates, arguments)
