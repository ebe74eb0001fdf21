"""The errors and warnings that users meet, and the checks of arguments that raise them."""

import contextlib
import difflib
import inspect
import itertools
import math
import numbers
import traceback
import warnings
from collections.abc import Callable, Collection, Iterable
from decimal import Decimal
from typing import Any, cast

from epidrift.notes import Note
from epidrift.spelling import argument

_LEAST_SHARE, _MOST_SHARE = 1e-6, 1e4
"""Beyond these, the digits of a percentage tell the reader nothing."""


class EpidriftError(ValueError):
    """Bad input. The message names the argument, the value and the remedy."""


class _Warning(UserWarning):
    _notes: tuple[Note, ...] = ()
    """What the message says, as records."""


class SimulationWarning(_Warning):
    """Something happened to the paths that the reader of a result should know."""


class DataWarning(_Warning):
    """A surveillance file has gaps, blanks or suspect counts. They are left as they are."""


def warn(*notes: Note, category: type[_Warning] = SimulationWarning) -> None:
    """Raise one warning for some notes, at the user's line that called into this package."""
    warning = category(" ".join(map(str, notes)))
    warning._notes = notes
    frames = traceback.walk_stack(inspect.currentframe())
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames)
    # A cached property is called through functools.
    inside = itertools.takewhile(lambda name: name in (__package__, "functools"), packages)
    warnings.warn(warning, stacklevel=len(list(inside)) + 1)


def unknown(kind: str, name: object, known: Iterable[object]) -> EpidriftError:
    """The error for a misspelt name, with the nearest known one."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    choices = f"Choose from: {listing(names, most=16)}." if names else "There are none."
    return EpidriftError(f"Unknown {kind} {name!r}.{hint} {choices}")


def listing(items: Iterable[Any], most: int = 6, written: Callable[[Any], str] = str) -> str:
    """Items joined by commas, cut short with a count of the rest, which are never written out."""
    items = items if isinstance(items, Collection) else list(items)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(written, itertools.islice(items, most))) + rest


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float, se: float = 0.0) -> str:
    """A share in percent, to two digits, with its standard error if that would show in them."""

    def written(value: float) -> str:
        return f"{Decimal(f'{100 * value:.2g}'):,f}%"

    if (share < _LEAST_SHARE and not se > _LEAST_SHARE) or share > _MOST_SHARE:
        return "under 0.0001%" if share < 1 else "over 1,000,000%"
    return f"{written(share)} ± {written(se)}" if se > share / 50 else written(share)


def finite_number(name: str, value: object) -> float:
    with contextlib.suppress(TypeError):  # NumPy calls a timedelta a number.
        if not isinstance(value, bool) and isinstance(value, numbers.Real) and math.isfinite(value):
            return float(value)
    raise EpidriftError(f"{argument(name)} must be a finite number, not {value!r}.")


def positive_number(name: str, value: object) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise EpidriftError(f"{argument(name)} must be greater than zero, not {value!r}.")
    return number


def whole_number(name: str, value: object, least: int = 1, most: int = 2**32) -> int:
    """An integer within bounds. A float such as 1e6 counts when it is whole."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        whole = isinstance(value, numbers.Integral) or float(value).is_integer()
        if whole and least <= (number := int(cast(float, value))) <= most:
            return number
    raise EpidriftError(
        f"{argument(name)} must be a whole number from {least} to {most:,}, not {value!r}."
    )
