"""Are default answers right? python -m benchmarks.default_step [MODELS] [FIRST] [STRIDE]

Each generated model is asked every kind of question, with no `dt`. One in three is small, and the
master or the Fokker–Planck equation gives the truth. The others are ordinary epidemics, judged by
an independent solver at a much shorter step. That is given the run's own increments, filled in by
Brownian bridges, so that their difference shows the bias and little Monte Carlo error.
"""

import functools
import itertools
import math
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate

import epidrift as ed
from benchmarks.ordinary_models import Epidemic, FineSolver, declared, draw
from epidrift.adapters import registry
from epidrift.engine.run import noise_for
from epidrift.experiments.accuracy.stepping import Stepping
from epidrift.experiments.statistics import describe_rows
from tests.generated.small_models import SmallModel

ERROR = 0.01
FIRST = 20_000  # The lower numbers were used in development.
_STATISTICS = "mean", "q05", "median", "q95"
_WEAKER = 0.8  # the second scenario's share of the transmission
_PERIODS = 20


class Answer(NamedTuple):
    """One number, with how far it may lie from the truth: 2 × `error` and four standard errors."""

    kind: str
    question: str
    value: float
    truth: float
    allowed: float
    warning: str

    @property
    def is_right(self) -> bool:
        both_missing = math.isnan(self.value) and math.isnan(self.truth)
        return both_missing or abs(self.value - self.truth) <= self.allowed


def judged(kind: str, question: str, value: float, truth: float, se: float, warning: str) -> Answer:
    allowed = 2 * ERROR * abs(truth) + 4 * float(np.nan_to_num(se))
    return Answer(kind, question, float(value), float(truth), allowed, warning)


def heard(call: Callable[[], Any], earlier: str = "") -> tuple[Any, str]:
    """The result of a call, and its warnings after any earlier ones."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = call()
    return found, " ".join([earlier, *(str(each.message) for each in caught or ())]).strip()


def statistics(values: Any) -> dict[str, float]:
    return {name: float(each[0]) for name, each in describe_rows(np.atleast_2d(values)).items()}


def chance(question: str, found: Any, truth: float, warning: str, factor: float = 1) -> Answer:
    p = max(found.estimate, truth, key=lambda each: each * (1 - each))
    se = factor * math.sqrt(p * (1 - p) / found.paths) if found.paths > 1 else 0
    return judged("probability", question, found.estimate, truth, se, warning)


# ---- Ordinary epidemics


class Truth(NamedTuple):
    """The fine solution: states as (saved times, states, paths), and each path's answers on I."""

    states: Any
    answers: dict[str, Any]
    dt: float


def fine_solution(epidemic: Epidemic, model: ed.Model, run: ed.Ensemble, levels: Any) -> Truth:
    solver = registry.find(run.solver, model.sde.equations)
    plan, paths = Stepping(solver, model.t_end, run.dt).schedule(model), len(run.values)
    fastest = max(flow.rate for flow in epidemic.flows if flow.origin)
    slow = max(flow.rate for flow in epidemic.flows if flow.target == epidemic.flows[0].target)
    finer = max(8, math.ceil(run.dt * max(3 * fastest, 20 * slow, 16_000 / model.t_end)))
    noise, generator = noise_for(model, run.seed, levy=False), np.random.default_rng(run.seed)
    tilt = np.linspace(1, -1, finer)[:, None, None]  # along which the space-time area is fixed
    tilt /= np.linalg.norm(tilt)
    fine = FineSolver(epidemic, paths)
    saved, last = [fine.states], np.full(paths, float(epidemic.initial["I"]))
    peak, peak_time, area, passages = last, 0 * last, 0 * last, np.full((2, paths), np.nan)
    for first, end in itertools.pairwise(plan.saved.tolist()):
        t = plan.grid.time(np.arange(first * finer, end * finer + 1) / finer)
        W, H, _ = (a[:, None] for a in noise.draw(range(first, end), range(paths), ["space-time"]))
        bridge = generator.standard_normal((len(W), finer, *W.shape[2:]))
        bridge += W / math.sqrt(finer) - bridge.mean(axis=1, keepdims=True)
        bridge += tilt * (math.sqrt(12) * H - (tilt * bridge).sum(axis=1, keepdims=True))
        dW = bridge.reshape(len(t) - 1, *W.shape[2:]) * np.sqrt(np.diff(t))[:, None, None]
        I = np.vstack([last, fine.advance(t, dW)])
        saved.append(fine.states)
        peak_time = np.where(I.max(axis=0) > peak, t[I.argmax(axis=0)], peak_time)
        peak, area, last = np.maximum(peak, I.max(axis=0)), area + np.trapezoid(I, t, axis=0), I[-1]
        for times, reached in zip(passages, (levels[0] <= I, levels[1] >= I), strict=True):
            is_new = reached.any(axis=0) & np.isnan(times)
            times[is_new] = t[reached[:, is_new].argmax(axis=0)]
    answers = {"peak size": peak, "peak time": peak_time, "time average": area / model.t_end}
    return Truth(
        np.array(saved), answers | {"rise": passages[0], "fall": passages[1]}, run.dt / finer
    )


def ordinary(number: int, paths: int | None = None) -> Iterator[Answer]:
    epidemic = draw(_place(number))
    model, start = declared(epidemic), epidemic.initial["I"]
    options: dict[str, Any] = {
        "paths": None if epidemic.noise == "none" else paths,
        "seed": number,
        "workers": 1,
    }
    run, doubts = heard(lambda: ed.simulate(model, **options))
    rise, fall = (start + float(np.median(run["I"].max(axis=1)))) / 1.9, start / 2
    truth = fine_solution(epidemic, model, run, (rise, fall))
    S, counter = truth.states[:, 0], run.states[len(epidemic.initial) - 1]

    def against(kind: str, ask: Callable[[], Any], right: Any, said: str, factor: float = 1) -> Any:
        """`factor` widens the errors where the truth is on other noise."""
        (found, warning), wanted = heard(ask, said), statistics(right)
        for name in _STATISTICS:
            se = factor * max(wanted[f"{name}_se"], found.mean_se if name == "mean" else 0)
            # The truth's times lie on its own steps, and so may be off by one.
            se += truth.dt / 4 if kind in ("peak time", "passage") else 0
            value, question = getattr(found, name), f"{found.question}, {name}"
            yield judged(
                kind if name == "mean" else "quantile", question, value, wanted[name], se, warning
            )
        if kind == "passage":
            yield chance(
                found.question, found.probability, np.isfinite(right).mean(), warning, factor
            )

    levels: dict[str, Any] = {"above": {"I": rise}, "below": {"I": fall}}
    many, its_doubts = heard(lambda: ed.summarize(model, **levels, **options))
    for result, said, factor in ((run, doubts, 1), (many, its_doubts, math.sqrt(2))):
        for question in ("peak size", "peak time", "time average"):
            ask = functools.partial(getattr(result, question.replace(" ", "_")), "I")
            yield from against(question, ask, truth.answers[question], said, factor)
        ask = functools.partial(result.first_passage, "I", above=rise)
        yield from against("passage", ask, truth.answers["rise"], said, factor)
        found, warning = heard(
            functools.partial(result.extinction_probability, "I", below=fall), said
        )
        yield chance(
            found.question, found, np.isfinite(truth.answers["fall"]).mean(), warning, factor
        )
        yield from against(
            "final size", functools.partial(result.final_size, "S"), S[-1], said, factor
        )
        right = truth.answers["peak size"] / epidemic.population
        yield from against(
            "output", functools.partial(result.peak_size, "prevalence"), right, said, factor
        )
    totals = truth.states[:, run.states.index(counter)]
    yield from against("final size", lambda: run.final_size(counter), totals[-1], doubts)
    if len(run.t) % _PERIODS == 1:
        right = np.diff(totals[:: len(run.t) // _PERIODS], axis=0).max(axis=0)
        increases, said = heard(lambda: run.increase(counter, over=model.t_end / _PERIODS), doubts)
        yield from against("increase", lambda: increases.peak_size(counter), right, said)
    yield _of_the_states(run, truth.states, doubts)

    rate = epidemic.flows[0].rate
    flows = [epidemic.flows[0]._replace(rate=_WEAKER * rate), *epidemic.flows[1:]]
    other = fine_solution(replace(epidemic, flows=flows), model, run, (rise, fall))
    weaker = model.with_parameters(k0=_WEAKER * rate)
    both, said = heard(lambda: ed.scenarios({"as is": model, "weaker": weaker}, **options).table)
    swept, its_said = heard(
        lambda: ed.sweep(model, {"k0": [_WEAKER * rate, rate]}, **options).table
    )
    for state, question in [("I", "peak size"), ("I", "time average"), ("S", "final size")]:
        first, second = (each.answers.get(question, each.states[-1, 0]) for each in (truth, other))
        for kind, table, right, warning in [
            ("scenario", both, second - first, said),
            ("sweep", swept, second, its_said),
        ]:
            row, wanted = (
                table.query(f"state == '{state}' and question == '{question}'").iloc[0],
                statistics(right),
            )
            se = math.hypot(row["mean_se"], wanted["mean_se"])
            yield judged(kind, f"{state}, {question}", row["mean"], wanted["mean"], se, warning)


def _of_the_states(run: ed.Ensemble, fine: Any, warning: str) -> Answer:
    """The worst mean or standard deviation at any saved time, as a share of the largest mean."""
    values, signed = run.values.transpose(1, 2, 0), fine.min(axis=(0, 2)) < 0
    scales = np.maximum(np.abs(fine.mean(axis=2)), signed * fine.std(axis=2)).max(axis=0)
    gaps = np.abs([values.mean(2) - fine.mean(2), values.std(2) - fine.std(2)])
    spreads = describe_rows(fine.reshape(-1, fine.shape[2]))["sd_se"].reshape(fine.shape[:2])
    se = np.nan_to_num([(values - fine).std(axis=2) / math.sqrt(len(run.values)), spreads])
    worst = ((gaps - 4 * se) / np.where(scales > 0, scales, 1)).max()
    return Answer("states", "means and sds", max(worst, 0), 0, 2 * ERROR, warning)


# ---- Small models


def small(number: int, paths: int | None = None) -> Iterator[Answer]:
    model, solver = drawn_model(number)
    is_counted = solver != "auto"
    start, t = float(np.sum(model.initial["I"])), np.linspace(model.t_start, model.t_end, 201)
    rise, fall = (2 * start, 0) if is_counted else (1.4 * start, start / 2)
    options: dict[str, Any] = {"paths": paths, "seed": number, "solver": solver, "workers": 1}
    run, doubts = heard(lambda: ed.simulate(model, save_at=2, **options))
    levels: dict[str, Any] = {"above": {"I": rise}, "below": {"I": fall}}
    many, its_doubts = heard(lambda: ed.summarize(model, **levels, **options))
    method = "master" if is_counted else "fokker-planck"

    def solved(verb: Callable[..., Any], *given: Any, **named: Any) -> Any:
        """By the equation, or None where that does not fit. Passages in a plane take minutes."""
        if verb is ed.first_passage and not is_counted and len(model.states) > 1:
            return None
        try:
            return heard(lambda: verb(model, *given, method=method, **named))[0]
        except ed.EpidriftError:
            return None

    is_plane = not is_counted and len(model.states) > 1  # Its equation takes seconds each time.
    laws = [solved(ed.distribution, each) for each in (t[-1:] if is_plane else t[25::25])]
    passages = {
        side: solved(ed.first_passage, "I", **{side: at["I"]}) for side, at in levels.items()
    }
    for result, said in ((run, doubts), (many, its_doubts)):
        for side, passage in passages.items():
            if passage is None:
                continue
            ask = functools.partial(result.first_passage, "I", **{side: levels[side]["I"]})
            (found, warning), cdf = heard(ask, said), passage.cdf(t)
            yield chance(found.question, found.probability, cdf[-1], warning)
            if found.paths > 10:
                mean = t[-1] - t[0] - np.trapezoid(cdf, t) / cdf[-1]
                yield judged(
                    "passage", found.question, found.mean - t[0], mean, found.mean_se, warning
                )
        if None not in laws and np.isfinite(laws[-1].mean["I"]).all():
            found, warning = heard(functools.partial(result.final_size, "I"), said)
            means = [start, *(np.sum(law.mean["I"]) for law in laws)]
            yield judged(
                "final size", found.question, found.mean, means[-1], found.mean_se, warning
            )
            if is_plane:
                continue
            found, warning = heard(functools.partial(result.time_average, "I"), said)
            average = integrate.simpson(means, x=t[::25]) / (t[-1] - t[0])
            yield judged(
                "time average", found.question, found.mean, average, found.mean_se, warning
            )

    # A path's peak reaches a level if and only if it passes it.
    peaks, warning = heard(lambda: run.peak_size("I"), doubts)
    for level in (peaks.median, peaks.q95):
        if level > start and (passage := solved(ed.first_passage, "I", above=level)):
            p, share = float(passage.cdf(t[-1])), np.mean(peaks.values >= level)
            se = math.sqrt(p * (1 - p) / peaks.paths)
            yield judged("peak size", f"I, peak of {level:.4g} or more", share, p, se, warning)


def _is_small(number: int) -> bool:
    return number % 3 == 2


def _place(number: int) -> int:
    """A model's number within its own family, so that each family goes through all its kinds."""
    return number // 3 if _is_small(number) else number - number // 3


def drawn_model(number: int) -> tuple[ed.Model, str]:
    """A model and its solver. A diffusion is no match for the few individuals of a small one."""
    if not _is_small(number):
        return declared(draw(_place(number))), "auto"
    drawn = SmallModel(_place(number))
    is_counted = drawn.kind.startswith("jumps")
    return drawn.model, drawn.choose("jumps:exact", "jumps:multinomial") if is_counted else "auto"


def answers(number: int, paths: int | None = None) -> list[Answer]:
    return list((small if _is_small(number) else ordinary)(number, paths))


def main(count: int = 300, first: int = FIRST, stride: int = 1) -> None:
    tally = Counter[tuple[str, bool, bool]]()
    for number in range(first, first + count, stride):
        began, found = time.perf_counter(), answers(number)
        tally.update((each.kind, each.is_right, bool(each.warning)) for each in found)
        print(f"{number}: {len(found)} answers, {time.perf_counter() - began:.1f} s", flush=True)
        for each in (each for each in found if not (each.is_right or each.warning)):
            print("  SILENTLY OFF", each)
        for warning, times in Counter(e.warning for e in found if e.is_right and e.warning).items():
            print(f"  {times} right, but warned: {warning}")
    print("kind: right, right but warned, off and warned, off with no warning")
    for kind in dict.fromkeys(kind for kind, _, _ in tally):
        cases = (True, False), (True, True), (False, True), (False, False)
        print(f"{kind}:", *(tally[kind, *case] for case in cases))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
