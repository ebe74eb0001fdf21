"""A short pass over what leans on other libraries or on the console. `make lowest` runs it too."""

import contextlib
import io

import numpy as np
import pytest
from compatibility import release

import epidrift as ed

WITH_RESULTS = [
    *("simulate", "summarize", "sweep", "compare_jumps", "compare", "convergence", "threshold"),
    *("fit", "read_cases_and_estimate_rates", "run_study"),
]


@pytest.mark.parametrize("name", WITH_RESULTS)
def test_a_result_prints_on_any_console_and_writes_its_report(name, tmp_path):
    result = release.found(name)["result"]
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "ascii")):
        print(result)
    assert "</html>" in result.report(tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("library", ["diffrax", "sdeint", "torchsde"])
def test_a_library_steps_as_the_reference_does_and_takes_an_export(library):
    assert ed.solvers(release.VITAL).set_index("solver").applies[f"{library}:euler"]
    options = {"t_end": 1, "dt": 0.1, "paths": 2, "seed": 1}
    theirs, ours = (
        ed.simulate(release.VITAL, solver=f"{each}:euler", **options).values
        for each in (library, "reference")
    )
    assert theirs == pytest.approx(ours)
    exported = getattr(ed, f"to_{library}")(release.VITAL)
    assert np.ravel(exported.y0.tolist()) == pytest.approx(ours[0, 0])
