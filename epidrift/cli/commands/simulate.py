"""`epidrift simulate`: `ed.simulate`, or with --resume `Ensemble.resume`."""

import argparse
import functools
from typing import TYPE_CHECKING, Any

from epidrift.cli import options, output, values
from epidrift.errors import EpidriftError

if TYPE_CHECKING:
    from epidrift.experiments.ensembles.results.ensemble import Ensemble
    from epidrift.models.model import Model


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
    """Simulate or resume. --out and --increase are checked first, before the work."""
    from epidrift.cli.loading import call, load_model
    from epidrift.experiments.ensembles.results.storage import check_suffix
    from epidrift.experiments.ensembles.simulate import simulate

    if arguments.out:
        check_suffix(arguments.out)
    counter, period = arguments.increase or ("", None)
    period = values.resolved("--increase", counter, period, size=1)
    experiment = functools.partial(_resumed, arguments) if arguments.resume else simulate
    ensemble = call(experiment, arguments, load_model(arguments))
    if arguments.increase:
        ensemble = ensemble.increase(counter, over=period)
    return output.finish(ensemble, arguments, ensemble.save)


def _resumed(arguments: argparse.Namespace, model: "Model", **given: Any) -> "Ensemble":
    """The saved paths, carried on. The options that their file fixes are refused."""
    from epidrift.experiments.ensembles.results.ensemble import load_ensemble
    from epidrift.experiments.settings import DEFAULT_ERROR

    was_typed = {
        "--paths": "paths" in given,
        "--seed": "seed" in given,
        "--draws": "draws" in given,
        "--error": given.pop("error") != DEFAULT_ERROR,
        "--force": given.pop("force"),
        "--initial": bool(arguments.initial),
    }
    if fixed := [flag for flag, typed in was_typed.items() if typed]:
        raise EpidriftError(f"--resume carries on the run in its file, so leave out {fixed[0]}.")
    given.setdefault("t_end", model.t_end)
    return load_ensemble(arguments.resume).resume(model=model, **given)
