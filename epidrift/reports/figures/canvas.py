"""The look that all figures share. It leaves pyplot and matplotlib's settings alone."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, BLACK, GREY = "#CC79A7", "#56B4E9", "#222222", "#888888"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK, GREY)
DASHES = ("-", "--", "-.", ":")
MARKERS = "osD^vP<X>*"
ABOVE: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 2}
"""The place of a legend that must cover nothing."""
_LONGEST_LABEL = 32  # characters
_COMPARTMENTS = {"S": BLUE, "E": ORANGE, "I": VERMILION, "R": GREEN, "D": BLACK, "V": PURPLE}


def axes(ax: Axes | None = None, entries_below: int = 0) -> Axes:
    """The axes given, or new ones that a notebook will show, with room for a legend below."""
    if ax is None:
        figure = Figure(figsize=(6.6, 4.1 + 0.1 * entries_below), layout="constrained")
        ax = figure.add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
        ax._repr_png_ = lambda: png(figure, dpi=100)  # type: ignore[attr-defined]
    return ax


def state_colour(label: str, states: Sequence[str] = ()) -> str:
    """One colour for a state in every figure. The components of an array share theirs."""
    names = list(dict.fromkeys(state.partition("[")[0] for state in [*states, label]))
    spare = [c for c in PALETTE if c not in map(_COMPARTMENTS.get, names)]
    name, others = label.partition("[")[0], [n for n in names if n not in _COMPARTMENTS]
    return _COMPARTMENTS.get(name) or spare[others.index(name) % len(spare)]


def literal(text: object) -> str:
    """Users' text as a label: a dollar starts no formula, and an underscore hides no entry."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def quantity(name: str, unit: str = "") -> str:
    """An axis label, on two lines if one would not fit beside a small figure."""
    space = "\n" if len(name + unit) > _LONGEST_LABEL else " "
    return literal(f"{name}{space}({unit})" if unit else name)


def date_axis(ax: Axes) -> None:
    locator = AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def legend(ax: Axes, below: bool = False, **options: Any) -> None:
    """A legend in the shared style. `below` is for one so long that it would cover the lines."""
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.45, -0.2), "ncols": 2}
    ax.legend(frameon=False, fontsize="small", **((place if below else {}) | options))


def small_png(figure: Any) -> bytes:
    """The figure as a PNG, shrunk so that its labels can be read on a phone."""
    figure.set_size_inches(figure.get_size_inches() - (1.4, 0.7))
    return png(figure, dpi=140)


def png(figure: Any, dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()
