"""The command line. Each command is a module with `add_arguments(parser)` and `run(arguments)`.

    commands/, listings/,       the commands, which only translate: the experiments do the work
    distributions/, fitting/
    options, reading            the options that several have, for a run and for a file of cases
    values, observations        typed text to numbers, dates and observations
    loading, preparing          options to models, keywords and data
    output, spelling            results to text and files, and keywords in messages to options

A command imports its experiment inside `run`, so that `--help` loads no numerical library. `run`
returns the exit status, or None for 0.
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
from typing import NoReturn

from epidrift._version import __version__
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
    "distribution": "the distribution of the states at one time",
    "stationary": "the distribution of the states in the long run",
    "first-passage": "the time to extinction, or to any level",
    "linear-noise": "the normal approximation, and its spectrum",
    "threshold": "find R0, and whether the infection dies out",
    "sweep": "vary parameters and starts",
    "scenarios": "compare interventions on the same noise",
    "study": "reproduce a published study",
    "rates": "estimate daily SIRD rates from reported counts",
    "fit": "fit a model to reported counts, and forecast",
    "sample": "draw a model's parameters from their posterior, and forecast",
    "backtest": "score forecasts from past dates",
}
_FOLDERS = {
    **dict.fromkeys(["models", "describe", "solvers"], "listings"),
    **dict.fromkeys(
        ["distribution", "stationary", "first-passage", "linear-noise"], "distributions"
    ),
    **dict.fromkeys(["fit", "sample", "backtest"], "fitting"),
}
# Exit statuses. A shell reports a signal as 128 plus its number.
_BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141
# Long enough for the finaliser that dropped a Ctrl-C to have returned.
_RESEND_SECONDS = 0.05


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are reported as all others are, in one line."""

    def error(self, message: str) -> NoReturn:
        raise EpidriftError(f"{message.rstrip('.')}. See {self.prog} --help.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0 when done, 1 if a check did not pass, 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)
    try:
        return _run(list(sys.argv[1:] if argv is None else argv))
    except EpidriftError as error:
        print(f"epidrift: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt as interruption:
        print("\nepidrift: interrupted.", *getattr(interruption, "__notes__", ()), file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # as in `epidrift solvers | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE


def build_parser(chosen: str | None = None) -> argparse.ArgumentParser:
    """The parser for one command, or the one that lists them."""
    if chosen is not None:
        parser = _Parser(prog=f"epidrift {chosen}", description=COMMANDS[chosen])
        folder, name = _FOLDERS.get(chosen, "commands"), chosen.replace("-", "_")
        module = importlib.import_module(f"{__name__}.{folder}.{name}")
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
    """Within this, a Ctrl-C that Python drops in a finaliser or a callback is sent again."""
    previous = sys.unraisablehook

    def hook(dropped: "sys.UnraisableHookArgs") -> None:
        if isinstance(dropped.exc_value, KeyboardInterrupt):
            threading.Timer(_RESEND_SECONDS, signal.raise_signal, [signal.SIGINT]).start()
        else:
            previous(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = previous


def _run(words: list[str]) -> int:
    """Parse a command and run it, with its warnings and progress shown."""
    if not words or words[0].startswith("-"):  # --help, --version or a mistake, which each exit
        build_parser().parse_args(words or ["--help"])
    if words[0] not in COMMANDS:
        raise unknown("command", words[0], COMMANDS)
    parser = build_parser(words[0])
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = _show_warning
        arguments = parser.parse_args(words[1:], argparse.Namespace(words=words))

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
        warnings.showwarning = _show_warning
        return arguments.run(arguments) or 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning without the line of source that Python would add."""
    print(f"Warning: {message}", file=sys.stderr)
