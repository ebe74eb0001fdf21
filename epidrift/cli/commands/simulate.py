"""`epidrift simulate`."""

import argparse
from typing import Any

from epidrift.cli import options, output, values
from epidrift.errors import EpidriftError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_run(parser, *options.ENSEMBLE, "draws")
    parser.add_argument(
        "--resume", metavar="FILE", help="carry these saved paths on to --t-end, with this model"
    )
    parser.add_argument(
        "--increase",
        type=values.assignment,
        metavar="STATE=PERIOD",
        help="give a counter's increase in each period, in place of the states",
    )
    options.add_output(parser, out="write the paths as NetCDF (.nc) or CSV (.csv)")


def run(arguments: argparse.Namespace) -> int:
    from epidrift.cli.loading import keywords, load_model
    from epidrift.experiments.ensembles.simulate import simulate

    if arguments.out:
        from epidrift.experiments.ensembles.results.storage import check_suffix

        check_suffix(arguments.out)
    name, over = arguments.increase or ("", None)
    over = values.settled("--increase", name, over, 1)
    model = load_model(arguments)
    with keywords(arguments) as given:
        ensemble = (
            _resumed(model, arguments, given) if arguments.resume else simulate(model, **given)
        )
    if arguments.increase:
        ensemble = ensemble.increase(name, over=over)
    return output.finish(ensemble, arguments, ensemble.save)


def _resumed(model: Any, arguments: argparse.Namespace, given: dict[str, Any]) -> Any:
    from epidrift.experiments.ensembles.results.ensemble import load
    from epidrift.experiments.settings import DEFAULT_ERROR

    fixed: list[str] = [name for name in ("paths", "seed", "draws") if name in given]
    fixed += ["error"] * (given.pop("error") != DEFAULT_ERROR) + ["force"] * given.pop("force")
    if fixed := fixed + ["initial"] * bool(arguments.initial):
        raise EpidriftError(f"--resume carries on the run in its file, so leave out --{fixed[0]}.")
    return load(arguments.resume).resume(model=model, **{"t_end": model.t_end} | given)
