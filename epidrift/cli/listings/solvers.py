"""`epidrift solvers`: the solvers, and with a model which of them apply."""

import argparse

from epidrift.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser, optional=True)
    options.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    from epidrift.cli.loading import load_model
    from epidrift.experiments.validation.solvers import solvers
    from epidrift.reports.terminal import table_text

    table = solvers(load_model(arguments) if arguments.model else None)
    print(output.json_text(table) if arguments.json else table_text(table))
