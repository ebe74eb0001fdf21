"""Rewrite the parts of the docs that come from the code: `make docs`."""

import argparse
import contextlib
import inspect
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import epidrift as ed
from epidrift.adapters.records import BUILT_IN
from epidrift.cli import COMMANDS, build_parser
from epidrift.models.formulas.equations import NoiseClass
from epidrift.models.printing.description import CALCULUS_NAMES
from epidrift.reports.figures.canvas import png


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [headings, ["---"] * len(headings), *rows])


def solver_table() -> str:
    classes: list[NoiseClass] = ["additive", "scalar", "diagonal", "commutative", "general"]
    areas = {"space-time": "H", "levy": "A"}
    rows = [
        [
            f"`{solver.name}`" + " †" * bool(solver.hazard),
            solver.summary,
            CALCULUS_NAMES.get(solver.calculus or "", "the model's"),
            *(
                f"{solver.strong_orders[c]:g}" if c in solver.strong_orders else "–"
                for c in classes
            ),
            ", ".join(areas[area] for area in solver.areas),
        ]
        for solver in BUILT_IN
    ]
    return table(["Solver", "Scheme", "Calculus", *classes, "Areas"], rows)


def catalogue_table() -> str:
    rows = [
        [f"`{name}`", summary, ed.catalog[name].noise_class]
        for name, summary in ed.catalog.summaries().items()
    ]
    return table(["Name", "Model", "Noise"], rows)


def function_table() -> str:
    rows = []
    for name in ed.__all__:
        member = getattr(ed, name)
        if inspect.isfunction(member) or member in (
            ed.Model,
            ed.Stepper,
            ed.Solver,
            ed.Event,
            ed.Transition,
        ):
            given = inspect.signature(member).parameters.values()
            positional = [each.name for each in given if each.kind != each.KEYWORD_ONLY]
            keywords = [each.name for each in given if each.kind == each.KEYWORD_ONLY]
            call = ", ".join([*positional, *(["*", *keywords] if keywords else [])])
            summary = " ".join((inspect.getdoc(member) or "").split("\n\n")[0].split())
            rows.append([f"`{name}({call})`", summary])
    return table(["Call", "What it does"], rows)


def command_table() -> str:
    def usage(action: argparse.Action) -> str:
        return action.option_strings[0] if action.option_strings else action.dest.upper()

    rows = [
        [
            f"`{name}`",
            summary,
            " ".join(f"`{usage(action)}`" for action in build_parser(name)._actions[1:]),
        ]
        for name, summary in COMMANDS.items()
    ]
    return table(["Command", "What it does", "Arguments"], rows)


def regenerated() -> dict[Path, str]:
    """The text of each page, with every `<!-- generated: name -->` block brought up to date."""
    makers = {
        maker.__name__: maker
        for maker in (solver_table, catalogue_table, function_table, command_table)
    }
    block = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
    return {
        page: block.sub(
            lambda found: f"{found[1]}{makers[found[2]]()}\n{found[3]}", page.read_text("utf-8")
        )
        for page in Path(__file__).parent.glob("*.md")
    }


def draw_pictures() -> None:
    """The tutorial saves its own. The README's is from the command that stands beside it."""
    folder = Path(__file__).resolve().parent
    tutorial = (folder / "tutorial.md").read_text("utf-8")
    with contextlib.chdir(folder / "pictures"):
        exec(
            "\n".join(re.findall(r"^```python\n(.*?)^```", tutorial, re.DOTALL | re.MULTILINE)), {}
        )
        model, solvers = ed.catalog["sir-stratonovich"], ["reference", "torchsde:milstein"]
        found = ed.compare(model, solvers=solvers, force=True, seed=1)
        Path("wrong_solver.png").write_bytes(png(found.plot().figure, dpi=100))


if __name__ == "__main__":
    if "--pictures" in sys.argv:
        draw_pictures()
    for page, text in regenerated().items():
        if text != page.read_text("utf-8"):
            page.write_text(text, "utf-8")
