"""The look that all figures share. It leaves pyplot and matplotlib's settings alone."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, BLACK, GREY = "#CC79A7", "#56B4E9", "#222222", "#888888"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK, GREY)
DASHES = ("-", "--", "-.", ":")
MARKERS = "osD^vP<X>*"
_COMPARTMENTS = {"S": BLUE, "E": ORANGE, "I": VERMILION, "R": GREEN, "D": BLACK, "V": PURPLE}


def axes(ax: Axes | None = None) -> Axes:
    """The axes given, or new ones that a notebook will show."""
    return ax if ax is not None else panels(1)[0]


def panels(count: int, columns: int = 2) -> list[Axes]:
    """New axes in a grid, on one figure."""
    columns = min(columns, count)
    rows = -(-count // columns)
    size = (6.6, 4.1) if count == 1 else (min(10.5, 5.0 * columns), 3.1 * rows + 0.2)
    figure = Figure(figsize=size, layout="constrained")
    made = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax in made:
        ax.spines[["top", "right"]].set_visible(False)
        ax._repr_png_ = lambda: png(figure, dpi=100)  # type: ignore[attr-defined]
    return made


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
    """An axis label."""
    return literal(f"{name} ({unit})" if unit else name)


def legend(ax: Axes, outside: bool = False, **options: Any) -> None:
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
    ax.legend(frameon=False, fontsize="small", **(place | options))


def png(figure: Any, dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()
