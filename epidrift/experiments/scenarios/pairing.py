"""Common random numbers: what two scenarios share gets the same noise, however each lists it.

A *channel* is a place in the generator. The first model keeps its own, so its paths are those of
`simulate`. In each later one a source or an event takes the channel of its counterpart.

`_matched` finds the counterparts. Sharing a channel is not always enough, so each model is then
rewritten as the same process: `_correlated_alike` for a diffusion, `_in_one_order` for individuals.
"""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.correlation import triangular_factor
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.symbols import parameter_place
from epidrift.models.expressions.tables import Column, with_values
from epidrift.models.expressions.walk import Rewrite, rewriting
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import Jump
from epidrift.models.model import Model, revised
from epidrift.models.sde import SDE
from epidrift.models.transitions import diffusion_approximation

Keys = tuple[Hashable, ...]
"""What a source or an event is known by, from the surest sign to the vaguest."""
Channels = list[int]
_DIGITS = 14
"""The decimals that are kept of a rotation, so that one which changes nothing is exact."""


def paired(models: Sequence[Model], individuals: bool) -> list[tuple[Model, Channels | None]]:
    """Each model as the same process, with its sources' channels, or None for 0, 1, 2, …

    `individuals` says whether the solver moves whole individuals.
    """
    sdes = [model.sde for model in models]
    if len({sde.equations for sde in sdes}) == 1:
        return [(model, None) for model in models]
    shared_states = set.intersection(*(set(model.states) for model in models))
    channels = _matched([_source_keys(sde, shared_states) for sde in sdes])
    systems = list(_with_event_channels([sde.equations for sde in sdes]))
    if individuals:
        aligned = _in_one_order(sdes, list(map(_with_random_events_by_channel, systems)), channels)
    else:
        aligned = _correlated_alike(systems, channels)
    pairs = []
    for model, (equations, own) in zip(models, aligned, strict=True):
        rewritten = revised(model, replace(model.sde, equations=equations))
        pairs.append((rewritten, None if own == list(range(len(own))) else own))
    return pairs


def _matched(keys_by_model: Sequence[Sequence[Keys]]) -> list[Channels]:
    """The channel of each item (a source or an event) of each model, by greedy matching.

    Key by key, from the surest on, an item takes the first free channel that has that key too. One
    that finds none opens a new channel. `level` is the place of a key among an item's keys.
    """
    keys_of_channel: list[Keys] = []
    matched = []
    for items in keys_by_model:
        channel_of: dict[int, int] = {}
        for level in range(len(items[0]) if items else 0):
            taken = set(channel_of.values())
            free = defaultdict[Hashable, deque[int]](deque)
            for channel, keys in enumerate(keys_of_channel):
                if channel not in taken:
                    free[keys[level]].append(channel)
            for item, keys in enumerate(items):
                if item not in channel_of and free[keys[level]]:
                    channel_of[item] = free[keys[level]].popleft()
        for item, keys in enumerate(items):
            if item not in channel_of:
                channel_of[item] = len(keys_of_channel)
                keys_of_channel.append(keys)
        matched.append([channel_of[item] for item in range(len(items))])
    return matched


def _by_name(equations: Equations) -> Rewrite:
    """A rewriting into symbols that do not depend on the order in which a model lists its names."""
    states = dict(zip(equations.x, equations.states.labels, strict=True))

    def named(part: Expr) -> Expr | None:
        if part in states:
            return sympy.Symbol(f"x.{states[part]}")
        if (place := parameter_place(part)) is not None:
            return sympy.Symbol(f"p.{equations.parameters.label(place)}")
        return part if isinstance(part, Column) else None

    return rewriting(named)


def _source_keys(sde: SDE, shared: set[str]) -> list[Keys]:
    """The keys of each source: for a transition its rate and moves, its name, then its moves alone.

    A source that is no transition has only its name.

    Only the states in `shared` count, so that a counter which one model adds changes nothing.
    """
    equations = sde.equations
    named = _by_name(equations)
    labels, names = equations.states.labels, equations.sources.labels
    # Each transition has a source, and after those come the sources of the noise on their rates.
    jumps = [("jump", jump) for jump in equations.transitions]
    jumps += [("noise", jump) for jump in equations.transitions if jump.noise != 0]
    keys: list[Keys] = []
    for name, (kind, jump) in zip(names, jumps, strict=False):
        moves = kind, frozenset((labels[i], n) for i, n in jump.changes if labels[i] in shared)
        # One that is switched off must not take the noise of its namesake.
        vaguer = (object(), object()) if _is_switched_off(sde, jump) else (name, moves)
        keys.append(((moves, named(jump.rate)), *vaguer))
    return keys or [(name,) * 3 for name in names]


def _is_switched_off(sde: SDE, jump: Jump) -> bool:
    """Whether its rate has a factor that is zero on every path."""
    drawn = {sde.equations.p[place] for place in sde.per_path}
    factors = (each for each in sympy.Mul.make_args(jump.rate) if not each.args)
    return any(each not in drawn and with_values(each, sde.values) == 0 for each in factors)


def _with_event_channels(systems: Sequence[Equations]) -> Iterator[Equations]:
    """The equations with each event on the two channels of its counterpart.

    One is for the times of a random event, and the other for rounding a change to individuals.
    """
    keys = [_event_keys(equations) for equations in systems]
    random_keys = [
        [own for own, rule in zip(its_keys, equations.events, strict=True) if rule.kind == "rate"]
        for its_keys, equations in zip(keys, systems, strict=True)
    ]
    for equations, for_times, for_rounding in zip(
        systems, map(iter, _matched(random_keys)), _matched(keys), strict=True
    ):
        usual_channels, events = map(tuple, equations.event_channels.tolist()), []
        for rule, usual, rounding in zip(
            equations.events, usual_channels, for_rounding, strict=True
        ):
            channels = (next(for_times) if rule.kind == "rate" else usual[0], rounding)
            events.append(rule if channels == usual else rule._replace(channels=channels))
        yield replace(equations, events=tuple(events))


def _with_random_events_by_channel(equations: Equations) -> Equations:
    """The equations with their random events sorted by channel, among the places that those hold.

    Exact jumps choose among random events by their order, which means nothing else.
    """
    channels = map(tuple, equations.event_channels.tolist())
    rules = [r._replace(channels=own) for r, own in zip(equations.events, channels, strict=True)]
    random = iter(sorted((r for r in rules if r.kind == "rate"), key=attrgetter("channels")))
    return replace(equations, events=tuple(next(random) if r.kind == "rate" else r for r in rules))


def _event_keys(equations: Equations) -> list[Keys]:
    """The keys of each event: from its cause and effect together, down to its kind alone."""
    named, labels = _by_name(equations), equations.states.labels
    keys: list[Keys] = []
    for rule in (rule.rewritten(named) for rule in equations.events):
        effect = frozenset((labels[state], new) for state, new in rule.changes)
        states = rule.kind, frozenset(labels[state] for state, _ in rule.changes)
        cause = rule.trigger, rule.at
        keys.append(((effect, cause), (states, effect), (states, cause), states, rule.kind))
    return keys


def _correlated_alike(
    systems: Sequence[Equations], channels: Sequence[Channels]
) -> Iterator[tuple[Equations, Channels]]:
    """The equations with factors of their correlations under which counterparts are equal.

    A correlated source is a weighted sum of channels, and must be the same sum in every model. The
    sums that earlier models have fixed give an orthonormal basis (Gram–Schmidt, by QR), and the
    model's Cholesky factor is taken in that. A model that lacks a channel of such a sum gains an
    idle source for it.
    """
    if not any(equations.factor for equations in systems):
        yield from zip(systems, channels, strict=True)
        return
    # Row k has the weights of the source on channel k. Those before `fixed` can no longer change.
    weights = np.eye(1 + max(max(own, default=0) for own in channels))
    fixed = 0
    for equations, own in zip(systems, channels, strict=True):
        order, rows = np.argsort(own), np.sort(own).astype(int)
        basis, triangle = np.linalg.qr(weights[rows].T)
        basis = (basis * np.where(triangle.diagonal() < 0, -1, 1)).round(_DIGITS)
        correlation = equations.correlation[np.ix_(order, order)]
        its_weights = weights.copy()
        its_weights[rows] = triangular_factor(correlation) @ basis.T
        weights[fixed:] = its_weights[fixed:]
        fixed = max(fixed, 1 + max(own, default=-1))

        needed = np.flatnonzero(its_weights[rows].any(axis=0)).tolist()
        used = [*own, *sorted(set(needed) - set(own))]
        yield _with_factor(equations, its_weights[np.ix_(used, used)]), used


def _with_factor(equations: Equations, factor: Array) -> Equations:
    """The equations with this factor of their correlation, and an idle source for each new row."""
    sources = equations.sources
    idle = [f"idle {place}" for place in range(sources.size, len(factor))]
    if not idle and np.allclose(factor, equations.factor_matrix, rtol=0, atol=10.0**-_DIGITS):
        return equations
    empty = ((),) * len(idle)
    return replace(
        equations,
        sources=replace(sources, names=(*sources.names, *idle), shapes=sources.shapes + empty),
        columns=equations.columns + empty,
        factor=tuple(map(tuple, factor.tolist())),
    )


def _in_one_order(
    sdes: Sequence[SDE], systems: Sequence[Equations], channels: Sequence[Channels]
) -> Iterator[tuple[Equations, Channels]]:
    """The equations with their transitions listed in the order of their channels.

    Among whole individuals a variate depends on the transitions that are listed before it. So one
    that a model lacks, or has switched off, keeps its place there at rate 0.
    """
    earlier_exits: dict[int, tuple[str, str]] = {}  # by channel: a name, and the state it leaves
    in_all = set.intersection(*map(set, channels))
    for sde, equations, own in zip(sdes, systems, channels, strict=True):
        states, labels = equations.states, equations.sources.labels
        by_channel = {
            channel: (name, Jump(((int(states.locate(origin)), -1),), S.Zero))
            for channel, (name, origin) in earlier_exits.items()
            if origin in states
        }
        for channel, name, jump in zip(own, labels, equations.transitions, strict=False):
            is_off = channel not in in_all and _is_switched_off(sde, jump)
            by_channel[channel] = name, jump._replace(rate=S.Zero) if is_off else jump
            if jump.origins:
                earlier_exits[channel] = name, states.labels[jump.origins[0]]

        rate_noise = slice(len(equations.transitions), None)  # the sources that are no jumps
        ordered = sorted(by_channel)
        names, transitions = zip(*(by_channel[channel] for channel in ordered), strict=True)
        if transitions != equations.transitions:
            drift, columns = diffusion_approximation(transitions, states.size)
            sources = Layout("noise source", (*names, *labels[rate_noise]), ((),) * len(columns))
            equations = replace(
                equations, sources=sources, drift=drift, columns=columns, transitions=transitions
            )
        yield equations, [*ordered, *own[rate_noise]]
