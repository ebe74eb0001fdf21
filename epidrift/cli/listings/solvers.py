"""`epidrift solvers`: the solvers, and with a model which of them apply."""

import argparse

from epidrift.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser, optional=True)
    options.add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import load_model
    from epidrift.experiments.validation.solvers import solvers

    model = load_model(arguments) if arguments.model else None
    return output.print_table(solvers(model), arguments)
