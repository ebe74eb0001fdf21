"""Equations read as they were declared, and mean what the model means."""

import copy
import pickle
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import epidrift as ed
from epidrift.experiments.ensembles.following.clocks import event_keys
from epidrift.models.printing.description import equation_lines
from epidrift.models.printing.mathml import mathml

FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "exp", "log", "cos", "pi", "where")}
FUNCTIONS |= {"expit": expit, "max": max, "min": min}


def declared(text):
    text = re.sub(r"(t . \d) (and|or) (t . \d)", r"(\1) \2 (\3)", text)
    text = text.replace(" and ", " & ").replace(" or ", " | ")
    function = eval(f"lambda t, x, p: (lambda S, I, b: {text})(x.S, x.I, p.b)", FUNCTIONS)
    return ed.Model.from_transitions(
        [("S", "I", function)], initial={"S": 7, "I": 3}, parameters={"b": 1.7}
    )


def read_back(model, calculus, t=0.3):
    """The drift, by evaluating what is printed."""
    names = FUNCTIONS | dict(model.parameters) | dict(model.initial) | {"t": t}
    sides = (line.partition(" = ")[2] for line in equation_lines(model.sde, calculus))
    return [eval(side.partition(" dt")[0], names) if " dt" in side else 0 for side in sides]


@pytest.mark.parametrize(
    "rate",
    [
        "b*S*I/763",
        "I/5.2",
        "0.2*I",
        "I/5",
        "b*(1 + 0.2*cos(2*pi*t/365))*S*I/(S + I)",
        "2*(S - I)/7",
        "where(t > 30, 0.3*b, b)*I",
        "b*I**0.9/(1 + exp(-(t - 30)/4))",
        "where(t > 2 and t < 9, b, 0)*I",
        "where(t < 2 or t > 9, b, 0)*I",
        "S - (I - b)",
        "S/(I/b)",
    ],
)
def test_a_rate_is_printed_as_it_was_typed(rate):
    text = declared(rate).describe()
    assert f"S → I at the rate {rate}\n" in text
    assert f"+ sqrt({rate}) dW[S→I]" in text


def test_drift_noise_and_outputs_are_printed_as_they_were_typed():
    text = ed.Model(
        lambda t, x, p: -x.X / 180 - x.X / 25550,
        lambda t, x, p: np.sqrt(2 * p.d * x.X / 3),
        initial={"X": 1},
        parameters={"d": 1},
        outputs={"Y": lambda t, x, p: (x.X - 1) / 7},
    ).describe()
    assert "dX = (-X/180 - X/25550) dt + sqrt(2*d*X/3) dW" in text
    assert "Output Y: (X - 1)/7" in text


ARITHMETIC = st.recursive(
    st.sampled_from(["S", "I", "b", "2", "0.3", "763", "(1/7)", "5.2", "1e-7", "pi"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("({} / (S + {}**2))".format, inner, inner),
        st.builds("({} / {})".format, inner, st.sampled_from(["-I", "7", "(b*I)", "(S/b)"])),
        st.builds("(-{})".format, inner),
        st.builds("((I + {}**2)**{})".format, inner, st.sampled_from(["0.5", "-1", "-0.3", "2"])),
    ),
    max_leaves=6,
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(ARITHMETIC)
def test_what_is_printed_has_the_value_of_what_was_declared(text):
    value = eval(text, FUNCTIONS | {"S": 7.0, "I": 3.0, "b": 1.7})
    assert read_back(declared(f"I*{text}"), "ito") == pytest.approx([-3 * value, 3 * value], 1e-6)


@pytest.mark.parametrize("name", ["sir-demographic", "sir-saturated-exp", "cases-deaths"])
def test_a_derived_drift_is_printed_with_its_value(name):
    model = ed.catalog[name]
    expected = model.to_stratonovich().coefficients(0.3)[0]
    assert read_back(model, "stratonovich") == pytest.approx(expected, rel=1e-6)


def test_the_stratonovich_form_has_no_root_over_itself():
    assert "dR = (gamma/4 + gamma*I) dt" in ed.catalog["sir-demographic"].describe()


def test_events_keep_the_keys_that_saved_files_have():
    event = ed.Event(lambda t, x, p: {"X": 0.2 * x.X}, when=lambda t, x, p: x.X > 0.1)
    model = ed.Model(lambda t, x, p: 1, initial={"X": 0}, events=[event])
    assert event_keys(model.sde.equations) == ["when ['X']\nwhen 1/10 < X\nX → X/5"]
    assert "when X > 0.1: X → 0.2*X" in model.describe()


def tags(html):
    found, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, _: found.append(tag)
    parser.feed(html)
    return found


def test_a_notebook_typesets_a_model_and_its_description():
    model = declared("b*S*I/763")
    brief, whole = model._repr_html_(), model.describe()._repr_html_()
    assert {"math", "msqrt", "mfrac"} <= set(tags(brief))
    assert "<mn>763</mn>" in brief
    assert "Stratonovich form" in whole
    assert "Conserved totals: S + I = 10" in whole
    assert pickle.loads(pickle.dumps(text := model.describe())) == copy.copy(text) == text


def test_users_text_stays_text_in_a_notebook():
    name = "<script>x</script>"
    model = ed.Model(lambda t, x, p: -x, initial={name: 1}, name=name, time_unit=name)
    assert "script" not in tags(model._repr_html_() + model.describe()._repr_html_())
    assert "script" not in tags(mathml(r"\text{<script>x</script>}"))


def test_a_long_formula_is_broken_and_keeps_its_meaning():
    top = "+".join(
        rf"\mathrm{{{name}}}" for name in ("first", "second", "third", "fourth", "fifth")
    )
    html = mathml(rf"y=\sqrt{{\frac{{{top}}}{{a+b}}}}")
    assert tags(html).count("math") > 4
    assert re.sub("<.*?>", "", html) == "y=√((first+second+third+fourth+fifth)/(a+b))"


def test_numbers_side_by_side_are_parted_and_a_bare_condition_is_explained():
    model = declared("2*10**b*(t > 3)*I")
    assert r"2 \cdot {10}^{b}" in equation_lines(model.sde, "ito", latex=True)[0]
    assert "Notation: [a condition] is 1 where it holds" in model.describe()
