"""`epidrift threshold`."""

import argparse
import re

from epidrift.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    add_infected(parser, required=True)
    options.add_run(parser, "paths", "seed")
    options.add_output(parser)


def add_infected(parser: argparse.ArgumentParser, required: bool) -> None:
    parser.add_argument(
        "--infected",
        action="append",
        nargs="+",
        required=required,
        metavar="STATE",
        help="every state that carries infection, as in E,I",
    )
    parser.add_argument(
        "--new-infections",
        action="extend",
        nargs="+",
        metavar="TERM",
        help="what R0 counts as new infections, as in 'beta*S*I' or 'S->E'",
    )


def infected(arguments: argparse.Namespace) -> list[str] | None:
    """The names given. A comma inside brackets, as in I[0,1], separates nothing."""
    if arguments.infected is None:
        return None
    text = ",".join(word for group in arguments.infected for word in group)
    return [name.strip() for name in re.split(r",(?![^\[]*\])", text) if name.strip()]


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import keywords, load_model
    from epidrift.experiments.threshold import threshold

    model = load_model(arguments)
    with keywords(arguments) as given:
        found = threshold(
            model,
            infected=infected(arguments) or [],
            new_infections=arguments.new_infections,
            **given,
        )
    return output.finish(found, arguments)
