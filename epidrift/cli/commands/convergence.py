"""`epidrift convergence`: `ed.convergence`."""

import argparse

from epidrift.cli import options, output, values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_run(
        parser,
        *("solvers", "t_end", "paths", "seed", "force"),
        dts={
            "type": values.numbers,
            "nargs": "+",
            "help": "three steps or more, as 0.1,0.05,0.025",
        },
        weak={
            "choices": ["mean", "second-moment"],
            "default": "mean",
            "nargs": "?",
            "const": True,
            "help": "what the weak error is of; alone, check it by the Fokker–Planck equation",
        },
        error={
            "type": values.number,
            "help": "recommend a solver and step for this strong error, relative to a state's size",
        },
    )
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import call, load_model
    from epidrift.experiments.validation.convergence import convergence

    return output.finish(call(convergence, arguments, load_model(arguments)), arguments)
