"""`epidrift linear-noise`: `ed.linear_noise`."""

import argparse

from epidrift.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_run(
        parser, t=options.TIME | {"help": "a time or a date (default: at the equilibrium)"}
    )
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import call, load_model
    from epidrift.experiments.distributions import linear_noise

    return output.finish(call(linear_noise, arguments, load_model(arguments)), arguments)
