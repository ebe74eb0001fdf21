"""The like formulas of an array are printed as one, with indices."""

import numpy as np
import pytest

import epidrift as ed
from epidrift.models.printing.description import equation_lines


def test_index_form_shows_offsets_ranges_and_constants():
    rates = np.array([0.2, 0.3, 0.4, 0.6, 0.7, 0.8])
    text = ed.Model(
        lambda t, x, p: {"A": rates * np.roll(x.A, 1), "B": x.A[1:].sum()},
        initial={"A": np.ones(6), "B": 0},
    ).describe()
    assert "dA[i] = c1[i]*A[(i-1)%6] dt,  i = 0…5" in text
    assert "dB = Σ_{j=1…5}(A[j]) dt" in text
    assert "c1 = [0.2, 0.3, 0.4, 0.6, 0.7, 0.8]" in text


@pytest.mark.parametrize(
    ("rate", "written"),
    [
        (lambda x, p: p.C @ (x.I / np.arange(2, 7)), "Σ_j(c1[j]*C[i,j]*I[j])"),
        (lambda x, p: p.C @ (p.C.T @ x.I), "Σ_j(C[i,j]*Σ_k(C[k,j]*I[k]))"),
        (lambda x, p: p.C / p.C.sum(axis=0) @ x.I, "Σ_j(C[i,j]*I[j]/Σ_k(C[k,j]))"),
        (lambda x, p: p.C @ np.roll(x.I, 1), "Σ_j(C[i,(j+1)%5]*I[j])"),
    ],
)
def test_each_sum_has_its_own_index(rate, written):
    values = {"initial": {"I": np.ones(5)}, "parameters": {"C": np.ones((5, 5))}}
    assert f"dI[i] = {written} dt" in ed.Model(lambda t, x, p: rate(x, p), **values).describe()


def test_a_total_over_an_array_is_described_after_a_total_over_part_of_it():
    def drift(t, x, p):
        recovery, leaving = 0.15 * x.I, 0.08 * x.I[:-1]
        moves = np.concatenate([[0], leaving]) - np.concatenate([leaving, [0]])
        return {
            "S": -0.1 * x.S,
            "R": recovery,
            "I": 0.1 * x.S + moves - recovery,
            "n": recovery.sum(),
        }

    initial = {"S": np.ones(9), "R": np.ones(9), "I": np.ones(9), "n": 2}
    assert "Σ_j(R[j]) - n = 7" in ed.Model(drift, initial=initial).describe()


def test_tables_of_different_lengths_are_not_merged():
    tables = [np.linspace(1, k, 20 if k < 4 else 30) for k in range(1, 7)]
    model = ed.Model(
        lambda t, x, p: [[np.interp(t, np.arange(len(each)), each) for each in tables]],
        initial={"X": np.zeros(6)},
    )
    first, second = equation_lines(model.sde, "ito")[:2]
    assert first.endswith("i = 0…2")
    assert second.endswith("i = 3…5")


def test_a_range_with_many_gaps_is_cut_short_in_both_notations():
    model = ed.Model(
        lambda t, x, p: {"A": 0, "B": x.A[::2].sum()}, initial={"A": np.ones(20), "B": 0}
    )
    assert "Σ_{j=0, 2, 4, … (10 in all)}(A[j])" in equation_lines(model.sde, "ito")[1]
    assert r"\ldots  \text{(10 in all)}" in equation_lines(model.sde, "ito", latex=True)[1]
