"""`epidrift threshold`: `ed.threshold`."""

import argparse

from epidrift.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_infected(parser)
    options.add_run(parser, "paths", "seed")
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import call, load_model
    from epidrift.experiments.threshold import threshold

    return output.finish(call(threshold, arguments, load_model(arguments)), arguments)
