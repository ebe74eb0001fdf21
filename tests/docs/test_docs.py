"""The code in the README, the docs and the examples runs, and the generated tables are current."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

from epidrift.cli import build_parser

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_python_in_a_page_runs(page, tmp_path, capsys):
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(page, "python")))
    assert "ed" in runpy.run_path(str(script), run_name="__main__")
    if page.name == "tutorial.md":
        printed = " ".join(capsys.readouterr().out.split())
        for line in "".join(blocks(page, "text")).splitlines():
            assert " ".join(line.split()) in printed
        assert all(
            (page.parent / "pictures" / each.name).exists() for each in tmp_path.glob("*.png")
        )
    if page.name == "README.md":
        assert "Passed: all 30 solvers" in (tmp_path / "sir.html").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_lead_somewhere(page):
    for block in blocks(page, "(?:sh|bash|console)"):
        for line in re.findall(
            r"^(?:\$ )?epidrift (\w.*)", block.replace("\\\n", " "), re.MULTILINE
        ):
            command, *words = shlex.split(line, comments=True)
            assert build_parser(command).parse_args(words)
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


# Those that are given a folder of public tables run in test_published.py.
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.py")) if "argv" not in path.read_text()]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_an_example_runs(example, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


def test_the_generated_tables_are_current():
    for page, text in runpy.run_path(str(ROOT / "docs" / "generate.py"))["regenerated"]().items():
        assert page.read_text() == text, "Run `make docs`."
