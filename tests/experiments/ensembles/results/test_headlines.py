"""Which state a result leads with: the one that the model declares, and never one guessed."""

import numpy as np
import pytest
from noted import note_of, warns_of

import epidrift as ed
from epidrift.experiments.sweep.experiment import threshold_refused
from epidrift.models.formulas.undefined import undefined


def fever(name="I_fever", **declared):
    """An SIR in which `Im` is the immune. R0 is beta / 0.2, and `imports` spoil the threshold."""

    def drift(t, x, p):
        infection, recovery = p.beta * x.S * x[name] + p.imports, 0.2 * x[name]
        return {"S": -infection, name: infection - recovery, "Im": recovery}

    initial, values = {"S": 0.999, name: 0.001, "Im": 0}, {"beta": 0.5, "imports": 0}
    return ed.Model(drift, initial=initial, parameters=values, t_end=100, **declared)


def headline(result):
    return result._page().verdict


def results_of(model):
    return {
        "run": ed.simulate(model, dt=0.5, error=None),
        "summary": ed.summarize(model, dt=0.5, error=None),
        "sweep": ed.sweep(model, {"beta": [0.4, 0.5]}, dt=0.5, error=None),
        "scenarios": ed.scenarios(
            {"a": model, "b": model.with_parameters(beta=0.4)}, dt=0.5, error=None
        ),
    }


@pytest.mark.parametrize(
    ("model", "name"), [(lambda: fever(infected="I_fever"), "I_fever"), (lambda: fever("I"), "I")]
)
def test_every_result_leads_with_the_declared_state_or_else_with_i(model, name, tmp_path):
    found = results_of(model())
    loaded = ed.load(found["run"].save(tmp_path / "run.nc"))
    assert loaded.settings == found["run"].settings
    for run in (found["run"], found["summary"], loaded):
        assert headline(run).startswith(f"{name} peaks at")
    assert f"peak size of {name} " in headline(found["sweep"])
    assert f"peak of {name} " in headline(found["scenarios"])
    assert name in found["sweep"].plot().get_ylabel()
    assert name in found["scenarios"].plot().get_ylabel()


def test_without_either_no_state_is_singled_out():
    for result in results_of(fever()).values():
        text = headline(result)
        assert "peak" not in text
        assert len({name in text for name in ("S ", "I_fever", "Im ")}) == 1


def test_a_declared_array_is_told_by_its_total_and_a_component_by_itself():
    def declared(infected):
        initial = {"S": 1, "Y": np.ones(3)}
        return ed.Model(lambda t, x, p: {"S": 0, "Y": -x.Y}, initial=initial, infected=infected)

    assert headline(ed.simulate(declared("Y"))).startswith("Σ Y falls")
    assert declared("Y[1:]").infected == ("Y[1]", "Y[2]")
    assert headline(ed.simulate(declared("Y[1:]"))).startswith("Y[2] falls")


def test_the_declaration_serves_thresholds_and_survives_every_change():
    model = fever(infected=["I_fever"]).with_parameters(beta=0.6).with_initial(S=1).deterministic()
    assert ed.threshold(model).r0 == pytest.approx(0.6 / 0.2, rel=2e-3)
    swept = ed.sweep(model, {"beta": [0.1, 0.4]}).table.groupby("beta")["r0"].first()
    assert swept.tolist() == pytest.approx([0.5, 2], rel=2e-3)
    quick = ed.sweep(model, {"beta": [0.4]}, infected=[])
    assert "r0" not in quick.table
    assert "I_fever" in headline(quick)


def test_a_point_without_a_threshold_ends_only_a_sweep_that_asked_for_one():
    model, points = fever(infected="I_fever"), {"imports": [0, 1e-5]}
    swept = ed.sweep(model, points)
    r0 = swept.table.groupby("imports")["r0"].first()
    assert r0.isna().tolist() == [False, True]
    assert note_of(swept, threshold_refused)["count"] == 1
    assert "1 × persistence" in str(swept)
    assert swept.plot().lines
    assert "infected=" not in str(swept._page().sections[-1])
    with pytest.raises(ed.EpidriftError, match="no disease-free state"):
        ed.sweep(model, points, infected="I_fever")


def test_a_sweeps_headline_counts_the_points_at_which_no_path_has_a_value():
    model = ed.Model(
        lambda t, x, p: np.sqrt(p.until - t), initial={"X": 0}, parameters={"until": 2}, t_end=1
    )
    with warns_of(undefined):
        swept = ed.sweep(model, {"until": [0.5, 2]}, solver="compiled:euler", dt=0.1, error=None)
    assert "At 1 point, no path has a value" in headline(swept)


def test_infected_states_that_are_missing_or_mistaken_are_refused():
    with pytest.raises(ed.EpidriftError, match="does not say which states carry infection"):
        ed.threshold(fever("I"))
    with pytest.raises(ed.EpidriftError, match="'I_fevr'"):
        fever(infected="I_fevr")
    with pytest.raises(ed.EpidriftError, match="infected must be a name or a list"):
        fever(infected=1)
