"""`epidrift compare`: `ed.compare`."""

import argparse

from epidrift.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_run(parser, "solvers", "t_end", "dt", "paths", "seed", "force")
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import keywords, load_model
    from epidrift.experiments.validation.compare import compare

    model = load_model(arguments)
    with keywords(arguments) as given:
        return output.finish(compare(model, **given), arguments)
