"""`epidrift first-passage`: `ed.first_passage`."""

import argparse

from epidrift.cli import options, output, values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument(
        "state", type=values.outside_brackets, help="a state, or several to add up, as in E,I"
    )
    options.add_run(
        parser,
        above={"type": values.number, "help": "the level to rise to"},
        below={"type": values.number, "help": "the level to fall to: 0 for extinction"},
    )
    options.add_method(parser)
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import call, load_model
    from epidrift.experiments.distributions import first_passage

    return output.finish(
        call(first_passage, arguments, load_model(arguments), arguments.state), arguments
    )
