"""`epidrift convergence`: `ed.convergence`."""

import argparse

from epidrift.cli import options, output, values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_run(parser, "solvers", "t_end", "paths", "seed", "force")
    parser.add_argument(
        "--dts", type=values.numbers, nargs="+", help="three steps or more, as 0.1,0.05,0.025"
    )
    parser.add_argument(
        "--weak",
        choices=["mean", "second-moment"],
        default="mean",
        help="what the weak error is of",
    )
    parser.add_argument(
        "--error",
        type=values.number,
        help="recommend a solver and step for this strong error, relative to a state's size",
    )
    options.pass_on(parser, "dts", "weak", "error")
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import keywords, load_model
    from epidrift.experiments.validation.convergence import convergence

    model = load_model(arguments)
    with keywords(arguments) as given:
        return output.finish(convergence(model, **given), arguments)
