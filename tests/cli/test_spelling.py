"""A message names an argument as the option of the command that is running."""

import pytest

from epidrift.cli import build_parser
from epidrift.cli.spelling import OptionSpelling
from epidrift.spelling import argument, spelled_by


@pytest.mark.parametrize(
    ("command", "given", "expected"),
    [
        ("simulate", ("t_end",), "--t-end"),
        ("simulate", ("dt", 1 / 3, ".2g"), "--dt 0.33"),
        ("simulate", ("solver", "jumps:exact"), "--solver jumps:exact"),
        ("simulate", ("force", True), "--force"),
        ("simulate", ("error", None), "--error none"),
        ("simulate", ("save_at", [0.5, 2]), "--save-at 0.5,2"),
        ("simulate", ("initial", {"S": 9, "I": 1}), "--initial S=9 --initial I=1"),
        ("fit", ("estimate", {"beta": (0.5, 5)}), "--estimate beta=0.5,5"),
        ("fit", ("changes_at", {"beta": [10, 20]}), "--changes-at beta=10,20"),
        ("threshold", ("new_infections", "beta*S*I"), '--new-infections "beta*S*I"'),
        ("rates", ("day_first", False), "--no-day-first"),
        ("rates", ("weeks", False), "--weeks none"),
        ("rates", ("decimal", "."), '--decimal "."'),
        ("rates", ("date", ["year", "week"]), "--date year --date week"),
        ("rates", ("where", {"area": ["A", "$ B"]}), "--where area=A --where 'area=$ B'"),
        # No such option, or a value that cannot be typed.
        ("simulate", ("nonnegative", True), "nonnegative=True"),
        ("threshold", ("dt", 0.1), "dt=0.1"),
        ("simulate", ("seed", None), "seed=None"),
        ("simulate", ("initial", {"S": len}), "initial={'S': <built-in function len>}"),
    ],
)
def test_an_argument_is_spelled_as_its_option(command, given, expected):
    with spelled_by(OptionSpelling(build_parser(command))):
        assert argument(*given) == expected
