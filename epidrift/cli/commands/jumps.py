"""`epidrift jumps`: `ed.compare_jumps`."""

import argparse

from epidrift.cli import options, output, values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_run(parser, "t_end", "dt", "paths", "seed", "save_at", "error", "workers")
    parser.add_argument(
        "--tolerance",
        type=values.number,
        default=0.05,
        help="the largest error in a probability to accept (default: 0.05)",
    )
    options.pass_on(parser, "tolerance")
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import keywords, load_model
    from epidrift.experiments.validation.jumps import compare_jumps

    model = load_model(arguments)
    with keywords(arguments) as given:
        return output.finish(compare_jumps(model, **given), arguments)
