"""Reading a fit or a posterior that was saved, and joining it to its model again.

The layout of the file is described in docs/weekly.md.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, listing, warn
from epidrift.experiments import netcdf
from epidrift.experiments.diagnostics import stored_note
from epidrift.experiments.fitting.filtering.replicates import LogLikelihood, ReplicatedFilter
from epidrift.experiments.fitting.inference import FORMAT, FORMAT_VERSION, Inference, Source
from epidrift.experiments.fitting.maximum_likelihood.estimation import fit_of
from epidrift.experiments.fitting.maximum_likelihood.pooled_draws import fitted_models
from epidrift.experiments.fitting.maximum_likelihood.result import Fit
from epidrift.experiments.fitting.mcmc.posterior import Posterior
from epidrift.experiments.fitting.mcmc.priors import Priors, as_code, checked_priors, from_record
from epidrift.experiments.fitting.mcmc.running import Run
from epidrift.experiments.fitting.mcmc.sampling import fitted_model, posterior_of, prior_settings
from epidrift.experiments.fitting.panel import Models, Panel, naming
from epidrift.experiments.fitting.storage import checkpoints, records
from epidrift.experiments.fitting.storage.identity import require_same
from epidrift.files import PathLike
from epidrift.notes import Wording, note

_SETTINGS = "by", "specific", "origin", "changes_at", "hold_out", "dt"
_ERRORS, _LEAST_CHANGE = 8, 0.01  # Each standard error is from only eight filters.


@note
def likelihood_differs(saved: float, found: float) -> Wording:
    return (
        f"The log-likelihood at the saved values is now {found:.2f}, and was {saved:.2f}.",
        "Check that the functions of any Custom observation are those that were fitted.",
    )


def load_inference(
    path: PathLike, model: Models | None, observe: Any, priors: Mapping[str, Any] | None
) -> Inference:
    """The work of `ed.load` for a file that is no ensemble."""
    with netcdf.reading(path) as dataset:
        if dataset.attrs.get("format") == checkpoints.FORMAT:
            raise EpidriftError(
                f"{path} holds unfinished work. Repeat its call with checkpoint={str(path)!r}. For "
                "an answer from what it has reached, give that intervals=False, or fewer draws."
            )
    saved = records.read(path, FORMAT, FORMAT_VERSION)
    kind: type[Inference] = Fit if saved["verb"] == "fit" else Posterior
    series = dict(zip(saved["labels"], saved["series"], strict=True))
    members = {label: _member(kind, each, saved["options"]) for label, each in series.items()}
    source = Source(saved["call"], priors=saved["priors"], versions=saved["versions"])
    if model is None and observe is None:
        return kind._of(members, source, saved["seed"])
    if model is None or observe is None:
        raise EpidriftError("Give both model= and observe=, as they were fitted, or neither.")

    options, states = saved["options"], {label: each._state for label, each in members.items()}
    settings = {key: options[key] for key in _SETTINGS}
    settings["solver"] = options["solver"] or "auto"
    laws = _priors(saved, priors) if kind is Posterior else {}
    settings |= prior_settings(laws) if laws else {"bounds": options["estimate"]}
    panel = Panel.of(model, saved["data"], observe, **settings)
    for label, problem in panel.problems.items():
        with naming(label):
            require_same(series[label]["identity"], problem, path)
    if laws:
        prior = Priors.of(laws, panel.unknowns)
        fitted = {k: fitted_model(panel.problems[k], prior, each) for k, each in states.items()}
        run = Run(*(options[key] for key in ("chains", "draws", "warmup", "particles")))
        again: Any = functools.partial(posterior_of, laws, run)
    else:
        drawn = {label: each.draws.to_numpy().T for label, each in members.items()}
        fitted = fitted_models(panel, states, options, drawn)
        keywords = {key: options[key] for key in ("estimate", "particles", "starts", "intervals")}
        again = functools.partial(fit_of, keywords)
    for label, member in members.items():
        member._problem, member._fitted = panel.problems[label], fitted[label]
    _check_likelihood(next(iter(members.values())))
    return kind._of(members, replace(source, panel=panel, again=again), saved["seed"])


def _member(
    kind: type[Inference], saved: Mapping[str, Any], options: Mapping[str, Any]
) -> Inference:
    """The inverse of `Inference._contents`."""
    value, se = saved["log_likelihood"]
    member = kind(
        **{name: saved[name.lstrip("_")] for name in kind._stored},
        log_likelihood=LogLikelihood.known(value, se, saved["seed"]),
        _notes=tuple(map(stored_note, saved["notes"])),
        _options=options,
        _source=Source(""),
    )
    saved["draws"].attrs = saved["draws_attributes"]
    vars(member).update(draws=saved["draws"], _card=saved["model"])  # in place of working them out
    return member


def _priors(saved: Mapping[str, Any], given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Those of a saved posterior: from the file where it could hold them, and else as `given`."""
    laws = {name: record and from_record(*record) for name, record in saved["priors"].items()}
    laws |= {} if given is None else checked_priors(given)
    codes = saved["options"]["priors"]
    if wrong := [name for name, law in laws.items() if not law or as_code(law) != codes.get(name)]:
        raise EpidriftError(
            f"The prior of {listing(wrong)} is not in the file, or is not as it was. "
            f"Load it with priors= as they were: {codes}."
        )
    return laws


def _check_likelihood(member: Inference) -> None:
    """Warn if the given model has another likelihood. No digest shows a user's own code."""
    (_, fitted), saved = member._live("load"), member.log_likelihood
    means = fitted.particles, np.random.default_rng(member.seed), Pool()
    found = ReplicatedFilter.run(fitted.state_space, member._account.values, *means).log_likelihood
    if abs(found - saved) > max(_ERRORS * math.hypot(found.se, saved.se), _LEAST_CHANGE):
        warn(likelihood_differs(float(saved), float(found)))
