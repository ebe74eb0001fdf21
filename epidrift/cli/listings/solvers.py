"""`epidrift solvers`."""

import argparse

from epidrift.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser, optional=True)
    options.add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import load_model
    from epidrift.experiments.validation.solvers import solvers

    return output.print_table(
        solvers(load_model(arguments) if arguments.model else None), arguments
    )
