"""`python -m benchmarks.reading`: `read_cases` beside `pandas.read_csv`, at two million rows.

Each reading runs in a process of its own. Its memory is the peak, less what the imports took.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epidrift.reports.terminal import table_text

DAYS, REGIONS = 1000, 2000
_ROUNDS = 3
_SCRIPT = """
import json, sys, warnings
import pandas as pd
from benchmarks.clock import peak_bytes, timed
from epidrift import EpidriftError, read_cases
warnings.simplefilter("ignore")
reader, path, options = json.loads(sys.argv[1])
def read():
    try:
        return len((read_cases if reader == "epidrift" else pd.read_csv)(path, **options))
    except EpidriftError:
        return None
before = peak_bytes()
seconds, rows = timed(read)
print(json.dumps([seconds, peak_bytes() - before, rows]))
"""
Options = dict[str, Any]


def tables() -> Iterator[tuple[str, pd.DataFrame, Options, dict[str, Options]]]:
    """A name, a table, how it is written, and the readings of it."""
    random, size = np.random.default_rng(1), DAYS * REGIONS
    days = pd.date_range("2020-01-01", periods=DAYS)
    region = np.tile(np.arange(REGIONS), DAYS)
    cases = random.poisson(random.gamma(1, 200, REGIONS), (DAYS, REGIONS))
    names = np.array([f"County {each}" for each in range(REGIONS)], object)
    plain = pd.DataFrame(
        {"date": days.strftime("%Y-%m-%d").repeat(REGIONS), "region": names[region]}
    )
    plain["cases"] = cases.ravel()
    one, total = {"where": {"region": "County 7"}}, {"add_up": True}
    yield "three columns", plain, {}, {"where": one, "add_up": total, "several rows": {}}
    full = plain.assign(
        state=names[region // 40],
        fips=np.array([f"{each:05}" for each in range(REGIONS)], object)[region],
        cases=cases.cumsum(axis=0).ravel(),
        deaths=pd.Series(cases.ravel() // 50, dtype="Int64").mask(random.random(size) < 0.01),
        rate=random.gamma(2, 20, size).round(4),
    )
    yield "seven columns", full, {}, {"where": one, "add_up": total, "several rows": {}}
    yield "quoted, semicolons", full, {"sep": ";", "decimal": ",", "quoting": 2}, {"where": one}
    yield "spaces", plain, {"sep": " "}, {"where": one}
    firsts = pd.date_range("1850-01-01", periods=DAYS, freq="MS").strftime("%d/%m/%Y")
    yield "01/02/2020", plain.assign(date=firsts.repeat(REGIONS)), {}, {"day or month first": one}
    people = plain.drop(columns="cases").assign(age=random.integers(0, 100, size))
    people.insert(0, "id", [f"P{each:08}" for each in range(size)])
    yield "line list", people, {}, {"count": {"count": "week"}, "not counted": {}}
    yield (
        "model time",
        pd.DataFrame({"t": np.arange(size) / 8, "cases": cases.ravel()}),
        {},
        {"all": {}},
    )


def measured(reader: str, path: Path, options: Options) -> list[Any]:
    words = [sys.executable, "-c", _SCRIPT, json.dumps([reader, str(path), options])]
    return json.loads(subprocess.run(words, check=True, capture_output=True, text=True).stdout)


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cases.csv"
        for name, table, written, readings in tables():
            table.to_csv(path, index=False, **written)
            theirs = {key: each for key, each in written.items() if key != "quoting"}
            for reading, options in readings.items():
                runs = [
                    (measured("epidrift", path, options), measured("pandas", path, theirs))
                    for _ in range(_ROUNDS)
                ]
                ours, peer = np.min([[each[:2] for each in pair] for pair in runs], axis=0)
                outcome = "a message" if runs[0][0][2] is None else "a frame"
                rows.append((name, reading, outcome, ours[0], ours[1] / 1e6, *(ours / peer)))
    columns = ["file", "reading", "gives", "seconds", "MB", "time / pandas", "memory / pandas"]
    print(table_text(pd.DataFrame(rows, columns=columns).round(2)))


if __name__ == "__main__":
    main()
