"""The text of `--observe` as an `Observation`: `poisson:I+R,over=7` is `Poisson(I + R, over=7)`."""

from collections.abc import Callable, Sequence

from epidrift.cli import values
from epidrift.cli.options import OBSERVATIONS
from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.fitting.observations import distributions
from epidrift.experiments.fitting.observations.distributions import Observation, Setting

_DISTRIBUTIONS: dict[str, Callable[..., Observation]] = {
    "poisson": distributions.Poisson,
    "negative-binomial": distributions.NegativeBinomial,
    "normal": distributions.Normal,
    "binomial": distributions.Binomial,
}


def observation(text: str, states: Sequence[str]) -> Observation:
    """The observation of a text DISTRIBUTION:QUANTITY,SETTING=VALUE,… A bare setting is True."""
    name, _, rest = text.partition(":")
    if name.lower() not in _DISTRIBUTIONS:
        raise unknown("distribution in --observe,", name, _DISTRIBUTIONS)
    quantity, *words = values.outside_brackets(rest)
    if any(word[:1].isdigit() for word in words):
        raise EpidriftError(
            f"--observe has {text!r}, where commas part the settings. Write numbers with a decimal "
            "point, and with no mark for thousands."
        )
    settings = {
        key.strip(): _number_or_name(value.strip()) if equals else True
        for key, equals, value in (word.partition("=") for word in words)
    }
    if settings.get("over") == "last-report":
        settings["over"] = distributions.LAST_REPORT
    try:
        return _DISTRIBUTIONS[name.lower()](_quantity(quantity, states), **settings)
    except TypeError:
        raise EpidriftError(
            f"--observe has {text!r}, where a setting is missing or unknown. Write it as in "
            f"{OBSERVATIONS}."
        ) from None


def _quantity(text: str, states: Sequence[str]) -> Setting:
    """What is observed: a number, a name, or a sum of states. A state's own name may have a +."""
    terms = [term.strip() for term in text.split("+")]
    if text[:1].isdigit():
        return _number_or_name(text)
    if len(terms) == 1 or text in states:
        return text
    return lambda t, x, p: sum(x[term].sum() for term in terms)


def _number_or_name(text: str) -> float | str:
    try:
        return values.number(text)
    except ValueError:
        return text
