"""`epidrift describe`."""

import argparse

from epidrift.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import load_model

    model = load_model(arguments)
    if arguments.json:
        names = (
            "name",
            "states",
            "sources",
            "initial",
            "parameters",
            "outputs",
            "t_start",
            "t_end",
            "origin",
            "calculus",
            "noise_class",
        )
        output.print_json(
            {name: getattr(model, name) for name in names} | {"description": model.describe()}
        )
    else:
        print(model.describe())
    return 0
