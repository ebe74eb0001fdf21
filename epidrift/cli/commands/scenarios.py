"""`epidrift scenarios`: `ed.scenarios`, with the model as given for the baseline."""

import argparse
from typing import TYPE_CHECKING

from epidrift.cli import options, output, values
from epidrift.errors import EpidriftError

if TYPE_CHECKING:
    from epidrift.models.model import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument(
        "--scenario",
        action="append",
        nargs="+",
        required=True,
        metavar=("NAME", "CHANGE"),
        help="a name, and then new values such as beta=2, or another model (repeatable)",
    )
    options.add_run(parser, *options.ENSEMBLE, "draws")
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    """Run the baseline beside each --scenario, whose changes start from the baseline."""
    from epidrift.cli.loading import call, load_model
    from epidrift.experiments.scenarios import scenarios

    models = {"baseline": load_model(arguments)}
    for name, *changes in arguments.scenario:
        if name in models or not changes:
            raise EpidriftError(
                f"--scenario {name} needs a name of its own and then a change, as in "
                "--scenario masks beta=0.3."
            )
        models[name] = _changed(models["baseline"], changes, arguments)
    return output.finish(call(scenarios, arguments, models), arguments)


def _changed(model: "Model", changes: list[str], arguments: argparse.Namespace) -> "Model":
    """A model after the changes of one --scenario. Another model gets --set and --initial too."""
    from epidrift.cli.loading import assigned, load_model
    from epidrift.experiments.draws import locate

    for change in changes:
        if "=" not in change:
            model = load_model(arguments, change)
            continue
        try:
            name, value = values.assignment(change)
        except ValueError:
            raise EpidriftError(f"--scenario cannot read {change}. Write it as beta=2.") from None
        is_start = locate(model, name)[0]
        name = name.removesuffix("(0)") if is_start else name
        model = assigned(model, "--scenario", [(name, value)], is_start)
    return model
