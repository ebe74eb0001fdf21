"""`epidrift sweep`: `ed.sweep`, over a grid or a file of points."""

import argparse

from epidrift.cli import options, output, values
from epidrift.errors import EpidriftError, unknown, whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--points", metavar="FILE", help="a table with a row for each point")
    source.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="a list as in beta=1,2,3, or FIRST:LAST:COUNT as in beta=1:3:21 (repeatable)",
    )
    parser.add_argument(
        "--state", metavar="NAME", help="the state or output to print; the report has them all"
    )
    options.add_infected(parser)
    options.add_run(parser, *(name for name in options.ENSEMBLE if name != "save_at"))
    options.add_output(parser)


def run(arguments: argparse.Namespace) -> int:
    """Sweep the rows of --points, or every combination of the values of --vary."""
    from epidrift.cli.loading import call, load_model, read_values
    from epidrift.experiments.ensembles.statistics.series import names_of
    from epidrift.experiments.sweep import sweep

    parameters = dict(map(_axis, arguments.vary))
    if len(parameters) < len(arguments.vary):
        raise EpidriftError(f"--vary names a parameter twice in {arguments.vary}. Join the values.")
    model = load_model(arguments)
    if arguments.state is not None and arguments.state not in (known := names_of(model)):
        raise unknown("name for --state", arguments.state, known)
    points = read_values("--points", arguments.points) if arguments.points else parameters
    found = call(sweep, arguments, model, points)
    found._shown = arguments.state
    return output.finish(found, arguments)


def _axis(text: str) -> tuple[str, list[float]]:
    """The name and the values of one --vary."""
    import numpy as np

    try:
        name, listed = text.split("=")
        if ":" not in listed:
            numbers = values.numbers(listed)
            # 0,1,0,2 is 0.1 and 0.2 with decimal commas.
            if len(numbers) % 2 == 0 and len(set(numbers[::2])) < len(numbers[::2]):
                raise values.Mistyped(
                    "a value comes twice. If those are decimal commas, write points."
                )
            return name.strip(), numbers
        first, last, count = map(values.number, listed.split(":"))
    except values.Mistyped as error:
        raise EpidriftError(f"--vary {text}: {error}") from None
    except ValueError:
        raise EpidriftError(
            f"--vary {text} cannot be read. Write a list as in beta=1,2,3, or FIRST:LAST:COUNT as "
            "in beta=1:3:21."
        ) from None
    points = whole_number("COUNT, in --vary NAME=FIRST:LAST:COUNT,", count, 2, 10**6)
    # Rounding gives 0.3 for 0.30000000000000004.
    return name.strip(), [float(f"{value:.14g}") for value in np.linspace(first, last, points)]
