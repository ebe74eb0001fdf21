"""`epidrift jumps`: `ed.compare_jumps`."""

import argparse

from epidrift.cli import options, output, values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_run(
        parser,
        *("t_end", "dt", "paths", "seed", "save_at", "error", "workers"),
        tolerance={
            "type": values.number,
            "default": 0.05,
            "help": "the largest error in a probability to accept (default: 0.05)",
        },
    )
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import call, load_model
    from epidrift.experiments.validation.jumps import compare_jumps

    return output.finish(call(compare_jumps, arguments, load_model(arguments)), arguments)
