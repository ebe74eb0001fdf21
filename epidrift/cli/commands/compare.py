"""`epidrift compare`: `ed.compare`."""

import argparse

from epidrift.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_run(parser, "solvers", "t_end", "dt", "paths", "seed", "force")
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import call, load_model
    from epidrift.experiments.validation.compare import compare

    return output.finish(call(compare, arguments, load_model(arguments)), arguments)
