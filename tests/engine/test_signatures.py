"""Annotations as the types of compiled code."""

from typing import Annotated, NamedTuple

import numpy as np
import pytest

from epidrift.engine.jit import compile_function, lean
from epidrift.engine.signatures import Floats1D, Record
from epidrift.models.expressions.layout import Array


class Term(Record):
    is_used: bool
    power: np.uint32
    coefficient: float


class Polynomial(NamedTuple):
    terms: Annotated[Array, Term, 1]
    constant: float


class Tally(Record):
    points: int
    total: float


@lean
def add_values(polynomial: Polynomial, x: Floats1D, tally: Tally) -> None:
    for point in x:
        tally.points += 1
        tally.total += polynomial.constant
        for term in polynomial.terms:
            if term.is_used:
                tally.total += term.coefficient * point**term.power


POLYNOMIAL = Polynomial(np.array([(True, 2, 3.0), (False, 1, 9.0)], Term.dtype), 0.5)


def test_compiled_code_reads_tuples_and_records_and_changes_a_record_in_place():
    tally = Tally.blank()
    compile_function(add_values)(POLYNOMIAL, np.array([1.0, 2.0]), tally)
    assert (tally.points, tally.total) == (2, 3 * (1 + 4) + 2 * 0.5)


@pytest.mark.parametrize("x", [np.arange(4), np.arange(4.0)[::2], np.ones((2, 2))])
def test_an_array_of_another_type_layout_or_dimension_is_refused(x):
    with pytest.raises(TypeError, match="No matching definition"):
        compile_function(add_values)(POLYNOMIAL, x, Tally.blank())
