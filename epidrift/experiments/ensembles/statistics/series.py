"""Finding series by name. A series is a state or an output, or the total of an array of them.

A *label* names one component, as `I` or `I[2]` does. The name of an array covers all its labels.
"""

import re
from collections.abc import Sequence

from epidrift.errors import EpidriftError, unknown
from epidrift.models.model import Model

Selection = str | Sequence[str]
"""One name, or several whose series are to be added up."""
MOST_SHOWN = 24
"""The most components in a table or a figure that is not asked for by name."""
TOTAL = "Σ "
"""What stands before the name of an array, to head its total."""
_INDEX = re.compile(r"(?<=.)\[[\d,]+\]$")


def components(labels: Sequence[str], chosen: Selection) -> list[int]:
    """The places among some labels that a selection covers."""
    names = list(chosen) if isinstance(chosen, list | tuple) else [chosen]
    if not names:
        raise EpidriftError(f"No state was named. Give one, such as {labels[0]!r}.")
    place_of = {label: place for place, label in enumerate(labels)}
    places = []
    for name in names:
        if isinstance(name, str) and name in place_of:
            places.append(place_of[name])
        elif parts := [place for place, label in enumerate(labels) if label.startswith(f"{name}[")]:
            places += parts
        else:
            raise unknown("state", name, labels)
    return places


def arrays_in(labels: Sequence[str]) -> dict[str, list[int]]:
    """The places under each name, which is that of an array or a single label."""
    places: dict[str, list[int]] = {}
    for place, label in enumerate(labels):
        places.setdefault(_INDEX.sub("", label), []).append(place)
    return places


def shown_names(labels: Sequence[str]) -> dict[str, str]:
    """The names that a table shows, by heading: the totals of arrays, and their parts if few."""
    shown: dict[str, str] = {}
    for name, places in arrays_in(labels).items():
        if len(places) == 1 or len(labels) <= MOST_SHOWN:
            shown |= {labels[place]: labels[place] for place in places}
        if len(places) > 1:
            shown[TOTAL + name] = name
    return shown


def title(chosen: Selection) -> str:
    """A selection as text, such as "E + I"."""
    return chosen if isinstance(chosen, str) else " + ".join(chosen)


def places_of(labels: Sequence[str], names: Sequence[Selection]) -> tuple[tuple[int, ...], ...]:
    """The `components` of each of many names."""
    known = arrays_in(labels) | {label: [place] for place, label in enumerate(labels)}
    return tuple(tuple(known.get(str(each)) or components(labels, each)) for each in names)


def names_of(model: Model) -> list[str]:
    """The names of all series: labels first, and then arrays."""
    return list(
        dict.fromkeys(
            [*model.states, *model.outputs, *model.initial, *model.sde.outputs.layout.names]
        )
    )
