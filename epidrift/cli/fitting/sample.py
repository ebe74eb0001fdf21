"""`epidrift sample`: `ed.sample` on a file, and a forecast from it."""

import argparse
from typing import Any

from epidrift.cli import options, values
from epidrift.cli.fitting import common
from epidrift.errors import EpidriftError

_PRIORS = "beta=gamma:2,scale=0.5 or rho=beta:2,5 or k=lognorm:0.5,scale=20"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_problem(parser)
    meaning = f"a SciPy distribution and its arguments, as in {_PRIORS}"
    form = "NAME=DISTRIBUTION:NUMBER,…"
    options.add_assignments(parser, "--prior", form, meaning, read=values.pair, required=True)
    options.add_run(
        parser,
        chains=common.count_option("the number of chains (default: 4)"),
        draws=common.count_option("the steps of each chain that are kept (default: 2000)"),
        warmup=common.count_option("the steps before those, for tuning (default: 1000)"),
    )
    common.add_inference(parser, "the draws")


def run(arguments: argparse.Namespace) -> int:
    from epidrift.experiments.fitting import sample

    priors = {name: _prior(text) for name, text in arguments.prior}
    return common.infer(sample, arguments, "draws", priors=priors)


def _prior(text: str) -> Any:
    """The frozen distribution of a text DISTRIBUTION:NUMBER,…,KEYWORD=NUMBER,…"""
    from epidrift.experiments.fitting.mcmc.priors import from_record

    name, _, rest = text.partition(":")
    try:
        words = [word.rpartition("=") for word in values.words(rest)]
        given = [values.number(number) for key, _, number in words if not key]
        named = {key.strip(): values.number(number) for key, _, number in words if key}
        if prior := from_record(name, given, named):
            return prior
    except (TypeError, ValueError):
        pass
    raise EpidriftError(
        f"--prior has {text!r}, which is not a continuous distribution of scipy.stats with its "
        f"arguments. Write it as in {_PRIORS}."
    )
