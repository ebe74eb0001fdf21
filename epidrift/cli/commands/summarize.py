"""`epidrift summarize`: `ed.summarize`."""

import argparse

from epidrift.cli import options, output, values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_run(parser, *options.ENSEMBLE, "draws")
    for side in ("below", "above"):
        options.add_assignments(
            parser, f"--{side}", "STATE=LEVEL", f"follow the first passage {side} a level"
        )
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import call, load_model
    from epidrift.experiments.ensembles.summarize import summarize

    model = load_model(arguments)
    below, above = (
        {name: values.resolved(flag, name, level, size=1, is_count=True) for name, level in levels}
        for flag, levels in (("--below", arguments.below), ("--above", arguments.above))
    )
    return output.finish(call(summarize, arguments, model, below=below, above=above), arguments)
