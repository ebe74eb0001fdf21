"""The two standard models of pomp, as the examples state them, on the real tables."""

import math

import pytest

import epidrift as ed
from examples.dacca_cholera import dacca
from examples.london_measles import measles


@pytest.mark.filterwarnings("ignore:.*(nearly collapsed|blurs the maximum)")
@pytest.mark.parametrize(
    ("declare", "particles", "expected", "within"),
    [
        (dacca, 3000, -3748.3, 1.5),
        (measles, 1500, -3802, 2),
        (lambda folder: measles(folder, "halesworth"), 1500, -318.4, 1.5),
    ],
    ids=["Dacca", "London", "Halesworth"],
)
def test_the_log_likelihood_is_met(repository, declare, particles, expected, within):
    if not (folder := repository.parent / "shared/data/pomp").exists():
        pytest.skip("The public surveillance files are not beside this checkout.")
    found = ed.log_likelihood(**declare(folder), particles=particles, seed=1)
    assert found == pytest.approx(expected, abs=math.hypot(within, 3 * found.se))
    assert found.se < 2.5
