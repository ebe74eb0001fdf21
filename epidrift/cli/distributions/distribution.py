"""`epidrift distribution`: `ed.distribution`."""

import argparse

from epidrift.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_run(
        parser,
        t=options.TIME,
        states=options.STATES | {"help": "those to solve for (default: all but counters)"},
    )
    options.add_method(parser)
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import call, load_model
    from epidrift.experiments.distributions import distribution

    return output.finish(call(distribution, arguments, load_model(arguments)), arguments)
