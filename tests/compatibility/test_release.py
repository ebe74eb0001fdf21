"""A program written against a release keeps working, and a seed keeps its results.

The expected values are each release's own output. They are a record of the release, and not a
check of correctness: the other tests see to that.
"""

import json
import math
from pathlib import Path

import pytest
from compatibility import release

RECORDS = {
    commit: json.loads(Path(__file__).with_name(f"{commit}.json").read_text())
    for commit in ("47dccf6", "a69958b")
}

# The first release left out the lean of the surface, so this error was too small.
del RECORDS["47dccf6"]["fit"]["table"]["monte_carlo_se"]

# The first record has no stated errors. Its seeded answers are the second's, so those serve both.
MAY_MOVE = {name: run.pop("may move", {}) for name, run in RECORDS["a69958b"].items()}

# These were read at the steps alone, and so missed what came and went between them.
CORRECTED = "peak_size", "peak_time", "first_passage", "extinction"
AT_THE_STEPS = {key: RECORDS["a69958b"]["simulate"][key] for key in CORRECTED}
for record in RECORDS.values():
    for key in CORRECTED:
        del record["simulate"][key], record["summarize"][key]
PEAK_ROWS = 0, 1, 4, 5  # of the sweep
MAY_MOVE["sweep"] = {f"/{k}[{row}]": math.inf for k in ("mean", "sd", "q05") for row in PEAK_ROWS}

# A fit's search now chooses its particles.
for record in RECORDS.values():
    assert record["surface"]["epidrift"]["fit"].pop("particles") == "keyword = 2000"
    record["surface"]["epidrift"]["fit"]["particles"] = "keyword"

# All that follows from that search moves with it. An interval's end may move as its estimate may,
# and a stated error by as much as itself. The record has no errors for the rest. With 100 particles
# those are 0.1 for the log-likelihood, and with 200 paths 0.1 of a report's sd, given below.
for place, allowed in list(MAY_MOVE["fit"].items()):
    MAY_MOVE["fit"] |= {place.replace("estimate", end): allowed for end in ("low", "high")}
    MAY_MOVE["fit"][place.replace("estimate", "monte_carlo_se")] = allowed / release.ERRORS
MAY_MOVE["fit"]["/log_likelihood"] = release.ERRORS * 0.1
for row, sd in enumerate((11, 10, 7)):
    MAY_MOVE["fit"] |= {
        f"/forecast/{k}[{row}]": release.ERRORS * 0.1 * sd for k in ("mean", "median")
    }


def departures(old, new, may_move, place=""):
    """Where the record does not hold. Names may be added, and never lost.

    Numbers agree to within rounding, or to within what `may_move` allows at their place.
    """
    if isinstance(old, dict):
        for key, part in old.items():
            if key in new:
                yield from departures(part, new[key], may_move, f"{place}/{key}")
            else:
                yield f"{place}/{key} is gone"
    elif isinstance(old, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from departures(*pair, may_move, f"{place}[{index}]")
    elif (old == "keyword" or str(old).isdigit()) and str(new).startswith(f"{old} = "):
        return  # An argument has gained a default.
    elif isinstance(old, float):
        if new != pytest.approx(old, 1e-8, max(may_move.get(place, 0), 1e-13), nan_ok=True):
            yield f"{place} was {old!r}, and is {new!r}"
    elif new != old:
        yield f"{place} was {old!r}, and is {new!r}"


@pytest.mark.parametrize("commit", RECORDS)
def test_names_keywords_and_flags_remain(commit):
    assert list(departures(RECORDS[commit]["surface"], release.surface(), {})) == []


@pytest.mark.parametrize("name", release.RUNS)
def test_a_seeded_run_gives_what_it_gave(name):
    for record in (record[name] for record in RECORDS.values() if name in record):
        assert list(departures(record, release.outcome(name), MAY_MOVE[name])) == []


def test_the_saved_values_still_give_the_figures_that_were_corrected():
    run = release.found("simulate")["result"]
    is_low = run["I"] <= 0.12
    passages = run.t[is_low.argmax(axis=1)][is_low.any(axis=1)]
    found = run["I"].max(axis=1), run.t[run["I"].argmax(axis=1)], passages
    for key, values in zip(CORRECTED, found, strict=False):
        assert values.mean() == pytest.approx(AT_THE_STEPS[key][0])


@pytest.mark.parametrize(
    "new", [{"a": [1.0]}, {"a": [1.0001], "b": "0"}, {"a": [1.0, 1.0], "b": "0"}, {"b": "keyword"}]
)
def test_a_departure_is_noticed(new):
    old = {"a": [1.0], "b": "0"}
    assert list(departures(old, new, {}))
    assert not list(departures(old, {"a": [1 + 1e-12], "b": "0", "added": 1}, {}))


def test_an_estimate_may_move_within_its_stated_error_and_no_further():
    old, may_move = {"a": [1.0, 1.0]}, {"/a[0]": 0.1}
    assert not list(departures(old, {"a": [1.09, 1.0]}, may_move))
    assert list(departures(old, {"a": [1.11, 1.0]}, may_move))
    assert list(departures(old, {"a": [1.0, 1.01]}, may_move))
