"""A program written against release 47dccf6 keeps working, and a seed keeps its results.

The expected values are that release's own output. They are a record of the release, and not a
check of correctness: the other tests see to that.
"""

import json
from pathlib import Path

import pytest
from compatibility import release

RECORD = json.loads(Path(__file__).with_name("47dccf6.json").read_text())

# The release left out the lean of the surface, so this error was too small.
del RECORD["fit"]["table"]["monte_carlo_se"]


def departures(old, new, place=""):
    """Where the record does not hold, to within rounding. Names may be added, and never lost."""
    if isinstance(old, dict):
        for key, part in old.items():
            if key in new:
                yield from departures(part, new[key], f"{place}/{key}")
            else:
                yield f"{place}/{key} is gone"
    elif isinstance(old, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from departures(*pair, f"{place}[{index}]")
    elif isinstance(old, str) and old.isdigit() and str(new).startswith(f"{old} = "):
        return  # An argument has gained a default.
    elif new != (pytest.approx(old, 1e-8, 1e-13, True) if isinstance(old, float) else old):
        yield f"{place} was {old!r}, and is {new!r}"


def test_names_keywords_and_flags_remain():
    assert list(departures(RECORD["surface"], release.surface())) == []


@pytest.mark.parametrize("name", [name for name in RECORD if name != "surface"])
def test_a_seeded_run_gives_what_it_gave(name):
    assert list(departures(RECORD[name], release.outcome(name))) == []


@pytest.mark.parametrize(
    "new", [{"a": [1.0]}, {"a": [1.0001], "b": "0"}, {"a": [1.0, 1.0], "b": "0"}, {"b": "keyword"}]
)
def test_a_departure_is_noticed(new):
    old = {"a": [1.0], "b": "0"}
    assert list(departures(old, new))
    assert not list(departures(old, {"a": [1 + 1e-12], "b": "0", "added": 1}))
