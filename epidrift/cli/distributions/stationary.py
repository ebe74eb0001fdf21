"""`epidrift stationary`: `ed.stationary`."""

import argparse

from epidrift.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_run(
        parser,
        surviving=options.STATES | {"help": "only the paths on which their sum is never zero"},
        states=options.STATES | {"help": "those to solve for (default: all but counters)"},
    )
    options.add_method(parser)
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import call, load_model
    from epidrift.experiments.distributions import stationary

    return output.finish(call(stationary, arguments, load_model(arguments)), arguments)
