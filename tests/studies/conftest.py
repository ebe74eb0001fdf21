import math

import pytest


@pytest.fixture(scope="session")
def agrees():
    """Within four standard errors of a check value, which has an error or a rounding of its own."""

    def check(row, name, expected, own_error=0.0):
        tolerance = 4 * math.hypot(row[f"{name}_se"], own_error)
        assert row[name] == pytest.approx(expected, abs=tolerance)

    return check


@pytest.fixture(scope="session")
def verdicts():
    """Those of a study's claims that hold some words."""

    def find(study, words):
        return study.table.loc[study.table["claim"].str.contains(words), "verdict"].tolist()

    return find
