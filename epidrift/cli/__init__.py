"""The command line. Each command is a module with `add_arguments(parser)` and `run(arguments)`.

A module imports the experiment inside `run`, so that `--help` stays quick.
"""

import argparse
import contextlib
import importlib
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from epidrift._version import __version__
from epidrift.cli.advice import in_options
from epidrift.cli.spelling import OptionSpelling
from epidrift.console import SPELL_OUT
from epidrift.errors import EpidriftError, SimulationWarning, unknown
from epidrift.spelling import spelled_by

COMMANDS = {
    "models": "list the built-in models",
    "describe": "show a model's equations, noise class and conserved totals",
    "solvers": "list the solvers, and which apply to a model",
    "simulate": "simulate paths",
    "summarize": "statistics of many paths, without keeping them",
    "compare": "check the solvers against each other on the same noise",
    "convergence": "measure error and cost against the step",
    "jumps": "choose among exact jumps, multinomial steps and the diffusion",
    "threshold": "find R0, and whether the infection dies out",
    "sweep": "vary parameters and starts",
    "scenarios": "compare interventions on the same noise",
    "study": "reproduce a published study",
    "rates": "estimate daily SIRD rates from reported counts",
    "fit": "fit a model to reported counts, and forecast",
}
_LISTINGS = ("models", "describe", "solvers")
_BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise EpidriftError(f"{message.rstrip('.')}. See {self.prog} --help.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0 when done, 1 if a check did not pass, 2 for bad input."""
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)
    try:
        return _run(words)
    except EpidriftError as error:
        print(f"epidrift: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("\nepidrift: interrupted.", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # as in `epidrift solvers | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE


def build_parser(chosen: str | None = None) -> argparse.ArgumentParser:
    """The parser for one command, or the one that lists them."""
    if chosen is not None:
        parser = _Parser(prog=f"epidrift {chosen}", description=COMMANDS[chosen])
        folder = "listings" if chosen in _LISTINGS else "commands"
        module = importlib.import_module(f"{__name__}.{folder}.{chosen}")
        module.add_arguments(parser)
        parser.set_defaults(run=module.run)
        return parser
    parser = _Parser(
        prog="epidrift",
        description="Declare a stochastic epidemic model once, and check its solution.",
        epilog="Start with: epidrift compare sir-vital --report report.html. "
        "Exit status: 0 done, 1 a check did not pass, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"epidrift {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


@contextlib.contextmanager
def _persistent_interrupts() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in a finaliser or a callback from C. Send it again."""
    previous = sys.unraisablehook

    def hook(dropped: Any) -> None:
        if isinstance(dropped.exc_value, KeyboardInterrupt):
            threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
        else:
            previous(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = previous


def _run(words: list[str]) -> int:
    if not words or words[0].startswith("-"):
        build_parser().parse_args(words or ["--help"])
    if words[0] not in COMMANDS:
        raise unknown("command", words[0], COMMANDS)
    parser = build_parser(words[0])
    arguments = parser.parse_args(words[1:])
    arguments.words, arguments.parser = words, parser

    from epidrift.cli.output import check_outputs
    from epidrift.progress import shown_always

    check_outputs(arguments)
    with (
        spelled_by(OptionSpelling(parser)),
        warnings.catch_warnings(),
        shown_always(),
        _persistent_interrupts(),
    ):
        warnings.simplefilter("default", SimulationWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"Warning: {in_options(str(message), parser)}", file=sys.stderr
        )
        try:
            return int(arguments.run(arguments))
        except EpidriftError as error:
            raise EpidriftError(in_options(str(error), parser)) from error
