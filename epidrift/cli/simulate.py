"""`epidrift simulate`."""

import argparse

from epidrift.cli import options, output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_run(parser, *options.ENSEMBLE)
    options.add_output(parser, out="write the paths as NetCDF (.nc) or CSV (.csv)")


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import keywords, load_model
    from epidrift.experiments.ensembles.simulate import simulate

    if arguments.out:
        from epidrift.experiments.ensembles.storage import check_suffix

        check_suffix(arguments.out)
    model = load_model(arguments)
    with keywords(arguments) as given:
        ensemble = simulate(model, **given)
    return output.finish(ensemble, arguments, ensemble.save)
