"""`epidrift fit`: `ed.fit` on a file, and a forecast from it."""

import argparse

from epidrift.cli.fitting import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_problem(parser)
    common.add_estimate(parser, starts=4)
    common.add_inference(parser, "the estimates")


def run(arguments: argparse.Namespace) -> int:
    from epidrift.experiments.fitting import fit

    return common.infer(fit, arguments, "table", estimate=common.bounds(arguments))
