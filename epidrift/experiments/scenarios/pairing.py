"""Common random numbers: what two scenarios share gets the same noise, however each lists it.

A *channel* is a place in the generator. The first model keeps its own, so its paths are those of
`simulate`. In each later one a source or an event takes the channel of its counterpart.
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


def paired(models: Sequence[Model], whole: bool) -> list[tuple[Model, Channels | None]]:
    """Each as the same process, with the channels of its sources where they are not 0, 1, 2, …"""
    sdes = [model.sde for model in models]
    if len({sde.equations for sde in sdes}) == 1:
        return [(model, None) for model in models]
    shared = set.intersection(*(set(model.states) for model in models))
    channels = _matched([_source_keys(sde, shared) for sde in sdes])
    own = list(_with_event_channels([sde.equations for sde in sdes]))
    own = list(map(_with_random_events_by_channel, own)) if whole else own
    aligned = _in_one_order(sdes, own, channels) if whole else _correlated_alike(own, channels)
    return [
        (
            revised(model, replace(model.sde, equations=equations)),
            None if places == list(range(len(places))) else places,
        )
        for model, (equations, places) in zip(models, aligned, strict=True)
    ]


def _matched(models: Sequence[Sequence[Keys]]) -> list[Channels]:
    """Each item takes the first free channel that has the surest key in common with it."""
    known: list[Keys] = []
    found = []
    for items in models:
        channels: dict[int, int] = {}
        for level in range(len(items[0]) if items else 0):
            free, taken = defaultdict[Hashable, deque[int]](deque), set(channels.values())
            for channel in (each for each in range(len(known)) if each not in taken):
                free[known[channel][level]].append(channel)
            for item, keys in enumerate(items):
                if item not in channels and free[keys[level]]:
                    channels[item] = free[keys[level]].popleft()
        for item in (each for each in range(len(items)) if each not in channels):
            channels[item] = len(known)
            known.append(items[item])
        found.append([channels[item] for item in range(len(items))])
    return found


def _by_name(equations: Equations) -> Rewrite:
    """Into symbols that do not depend on the order in which a model lists its names."""
    states = dict(zip(equations.x, equations.states.labels, strict=True))

    def named(part: Expr) -> Expr | None:
        if part in states:
            return sympy.Symbol(f"x.{states[part]}")
        if (place := parameter_place(part)) is not None:
            return sympy.Symbol(f"p.{equations.parameters.label(place)}")
        return part if isinstance(part, Column) else None

    return rewriting(named)


def _source_keys(sde: SDE, shared: set[str]) -> list[Keys]:
    """A source is known by its name, and a transition first by its rate and by what it moves.

    Only the states in `shared` count, so that a counter which one model adds changes nothing.
    """
    equations, named = sde.equations, _by_name(sde.equations)
    labels, names = equations.states.labels, equations.sources.labels
    noisy = [("noise", jump) for jump in equations.transitions if jump.noise != 0]
    jumps = [("jump", jump) for jump in equations.transitions] + noisy
    keys: list[Keys] = []
    for name, (kind, jump) in zip(names, jumps, strict=False):
        moves = kind, frozenset((labels[i], n) for i, n in jump.changes if labels[i] in shared)
        # One that is switched off must not take the noise of its namesake.
        vaguer = (object(), object()) if _is_idle(sde, jump) else (name, moves)
        keys.append(((moves, named(jump.rate)), *vaguer))
    return keys or [(name,) * 3 for name in names]


def _is_idle(sde: SDE, jump: Jump) -> bool:
    """Whether its rate has a factor that is zero on every path."""
    drawn = {sde.equations.p[place] for place in sde.per_path}
    factors = (each for each in sympy.Mul.make_args(jump.rate) if not each.args)
    return any(each not in drawn and with_values(each, sde.values) == 0 for each in factors)


def _with_event_channels(models: Sequence[Equations]) -> Iterator[Equations]:
    every = [_event_keys(equations) for equations in models]
    poisson = _matched([[keys for keys in own if keys[-1] == "rate"] for own in every])
    for equations, random, rounding in zip(
        models, map(iter, poisson), _matched(every), strict=True
    ):
        usual = map(tuple, equations.event_channels.tolist())
        events = []
        for rule, own, channel in zip(equations.events, usual, rounding, strict=True):
            channels = next(random) if rule.kind == "rate" else own[0], channel
            events.append(rule if channels == own else rule._replace(channels=channels))
        yield replace(equations, events=tuple(events))


def _with_random_events_by_channel(equations: Equations) -> Equations:
    """Exact jumps choose among them by their order, which means nothing else."""
    channels = map(tuple, equations.event_channels.tolist())
    rules = [r._replace(channels=own) for r, own in zip(equations.events, channels, strict=True)]
    random = iter(sorted((r for r in rules if r.kind == "rate"), key=attrgetter("channels")))
    return replace(equations, events=tuple(next(random) if r.kind == "rate" else r for r in rules))


def _event_keys(equations: Equations) -> list[Keys]:
    named, labels, keys = _by_name(equations), equations.states.labels, list[Keys]()
    for rule in (rule.rewritten(named) for rule in equations.events):
        effect = frozenset((labels[state], new) for state, new in rule.changes)
        states = rule.kind, frozenset(dict(effect))
        cause = rule.trigger, rule.at
        keys.append(((effect, cause), (states, effect), (states, cause), states, rule.kind))
    return keys


def _correlated_alike(
    models: Sequence[Equations], channels: Sequence[Channels]
) -> Iterator[tuple[Equations, Channels]]:
    """Correlated sources are sums of channels, and each must be the same sum in every model.

    The sums that are known give an orthonormal basis, by Gram and Schmidt, and the model's Cholesky
    factor is taken in that. A model that lacks a source in such a sum gains an idle one.
    """
    if not any(equations.factor for equations in models):
        yield from zip(models, channels, strict=True)
        return
    sums, known = np.eye(1 + max(max(own, default=0) for own in channels)), 0
    for equations, own in zip(models, channels, strict=True):
        order, places = np.argsort(own), np.sort(own).astype(int)
        basis, triangle = np.linalg.qr(sums[places].T)
        basis = (basis * np.where(triangle.diagonal() < 0, -1, 1)).round(_DIGITS)
        correlation = (equations.correlating @ equations.correlating.T)[np.ix_(order, order)]
        mixed = sums.copy()
        mixed[places] = triangular_factor(correlation) @ basis.T
        sums[known:], known = mixed[known:], max(known, 1 + max(own, default=-1))
        used = [*own, *sorted(set(np.flatnonzero(mixed[places].any(axis=0)).tolist()) - set(own))]
        yield _with_factor(equations, mixed[np.ix_(used, used)]), used


def _with_factor(equations: Equations, factor: Array) -> Equations:
    sources, idle = equations.sources, range(equations.sources.size, len(factor))
    if not idle and np.allclose(factor, equations.correlating, rtol=0, atol=10.0**-_DIGITS):
        return equations
    names, shapes = (
        (*sources.names, *(f"idle {k}" for k in idle)),
        sources.shapes + ((),) * len(idle),
    )
    return replace(
        equations,
        sources=replace(sources, names=names, shapes=shapes),
        columns=equations.columns + ((),) * len(idle),
        factor=tuple(map(tuple, factor.tolist())),
    )


def _in_one_order(
    sdes: Sequence[SDE], models: Sequence[Equations], channels: Sequence[Channels]
) -> Iterator[tuple[Equations, Channels]]:
    """Among whole individuals a variate depends on the transitions that are listed before it.

    So all list theirs by channel. One that a model lacks, or has switched off, stands at rate 0.
    """
    exits: dict[int, tuple[str, str]] = {}
    universal = set.intersection(*map(set, channels))
    for sde, equations, own in zip(sdes, models, channels, strict=True):
        states, jumps = equations.states, dict[int, tuple[str, Jump]]()
        for channel, (name, origin) in exits.items():
            if origin in states:
                jumps[channel] = name, Jump(((int(states.locate(origin)), -1),), S.Zero)
        labels, count = equations.sources.labels, len(equations.transitions)
        for channel, name, jump in zip(own, labels, equations.transitions, strict=False):
            off = channel not in universal and _is_idle(sde, jump)
            jumps[channel] = name, jump._replace(rate=S.Zero) if off else jump
            if jump.origins:
                exits[channel] = name, states.labels[jump.origins[0]]
        names, transitions = zip(*(jumps[channel] for channel in sorted(jumps)), strict=True)
        if transitions != equations.transitions:
            drift, columns = diffusion_approximation(transitions, states.size)
            sources = Layout("noise source", (*names, *labels[count:]), ((),) * len(columns))
            equations = replace(
                equations, sources=sources, drift=drift, columns=columns, transitions=transitions
            )
        yield equations, [*sorted(jumps), *own[count:]]
