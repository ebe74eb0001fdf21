"""The solver and step that a comparison's report names."""

import functools

from epidrift.adapters import registry
from epidrift.errors import listing, percent
from epidrift.experiments.accuracy.checking import check_step
from epidrift.experiments.accuracy.remedies import check_with_remedies
from epidrift.experiments.accuracy.stepping import Stepping
from epidrift.experiments.settings import DEFAULT_ERROR
from epidrift.models.model import Model
from epidrift.notes import worded


def advice_for(model: Model, t_end: float) -> str:
    """Which solver and step `simulate` would take, with their error or the doubts about them."""
    asked = Stepping(registry.find("auto", model.sde.equations), t_end, None, t_start=model.t_start)
    check_of = functools.partial(check_step, error=DEFAULT_ERROR, automatic=True)
    check, logs = check_with_remedies([model], asked, DEFAULT_ERROR, check_of)
    solver, dt = check.stepping.solver, check.stepping.schedule(model).dt
    step = "" if solver.adaptive else f" with dt = {dt:.6g}"
    step += f" on the logarithm of {listing(logs)}" if logs else ""
    sentences = [f"To simulate it, use {solver.name}{step}, as simulate does by default."]
    if check.bias and not check.doubts and not solver.adaptive:
        sentences.append(f"Its step error is {percent(check.bias.size)}.")
    return " ".join([*sentences, *worded(check.doubts)])
