"""Random declarations on small chains and decision processes."""

from collections.abc import Callable, Collection, Hashable, Sequence
from functools import partial

import numpy as np
from hypothesis import strategies as st

from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr, Index, where
from mcot_cvx.model.functions import apply, sqdist, window
from mcot_cvx.model.moments import E, Moment, total
from mcot_cvx.model.populations import Choice, Source
from mcot_cvx.spaces.trajectories.model import after
from mcot_cvx.testing.case import Case, Ready, Setting, Term, Witness, picked
from mcot_cvx.testing.forms import ALL_FORMS, LINEAR_FORMS, TermRecipe, pick
from mcot_cvx.testing.strategies import EPSILONS, in_random_units, random_weights, seeded
from mcot_cvx.testing.trajectories import ChainCase, ProcessCase

_K = Index("k", [1, 2])
_H = Index("h", [0, 1])

# Each takes the source, the chain and the index of its steps.
_CHAIN_FEATURES: dict[str, Callable[[Source, Choice, Index], Moment]] = {
    "each step": lambda x, y, t: E(y.p),
    "load": lambda x, y, t: total(x.power * y.on),
    "sum": lambda x, y, t: E((y.p * (1 + t)).sum(t)),
    "last step": lambda x, y, t: E(np.exp(y.p.sel(t=len(t) - 1))),
    "two steps": lambda x, y, t: E(y.p.sel(t=0) - x.power * y.on.sel(t=len(t) - 1) + 100),
    "powers": lambda x, y, t: E((y.p**_K).sum(t)),
    "vector": lambda x, y, t: E(y.pos),
    "groups": lambda x, y, t: E(y.p * x.power, by="group"),
    "window": lambda x, y, t: total((y.on * window(t, _H, _H + x.power)).sum(t)),
    "one-hot": lambda x, y, t: E(y.on == _H),
    "nominal path": lambda x, y, t: E(apply(np.hypot, y.p, x.path[t])),
    "about the mean": lambda x, y, t: E(y.p - y.p.sum(t) / len(t)),
}
_CHAIN_COSTS: dict[str, Callable[[Source, Choice, Index], Expr]] = {
    "nominal path": lambda x, y, t: ((y.p - x.path) ** 2).sum(t),
    "states": lambda x, y, t: sqdist(y.pos, 0.5).sum(t) / 2,
    "terminal": lambda x, y, t: x.power * y.on.sum(t) / 4 - y.p.sel(t=len(t) - 1),
}


# Each takes the source, the process and the index of its steps. `p` and `pos` are of the states, `u` of the actions.
_PROCESS_FEATURES: dict[str, Callable[[Source, Choice, Index], Moment]] = {
    "each step": lambda x, y, t: E(y.u),
    "state reached": lambda x, y, t: E(after(y.p)),
    "load": lambda x, y, t: total(x.power * y.u),
    "sum": lambda x, y, t: E((y.p * y.u * (1 + t)).sum(t)),
    "at the end": lambda x, y, t: E(np.exp(after(y.p).sel(t=len(t) - 1))),
    "two steps": lambda x, y, t: E(y.u.sel(t=0) - x.power * y.p.sel(t=len(t) - 1) + 100),
    "powers": lambda x, y, t: E((y.u**_K + y.p).sum(t)),
    "vector": lambda x, y, t: E(after(y.pos) - y.pos),
    "groups": lambda x, y, t: E(y.u * x.power + y.p, by="group"),
    "window": lambda x, y, t: total((y.u * window(t, _H, _H + x.power)).sum(t)),
    "one-hot": lambda x, y, t: E(y.act == _H),
    "whole move": lambda x, y, t: E(apply(np.hypot, after(y.p) - y.p, y.u * x.path[t])),
}
_PROCESS_COSTS: dict[str, Callable[[Source, Choice, Index], Expr]] = {
    "nominal path": lambda x, y, t: ((after(y.p) - x.path) ** 2 + y.u / 4).sum(t),
    "moves": lambda x, y, t: (sqdist(after(y.pos), y.pos) * (1 + y.u)).sum(t) / 2,
    "terminal": lambda x, y, t: x.power * y.u.sum(t) / 4 - after(y.p).sel(t=len(t) - 1),
}
_CLOSINGS = ("allowed", "reference", "cost")  # the arguments that can close a state or an action
_WAYS = (*_CLOSINGS, "kinds", "varying", "weights")


def chain_cases(
    *,
    forms: Collection[str] = LINEAR_FORMS,
    epsilon: st.SearchStrategy[float] | None = None,
    max_rows: int = 6,
    max_states: int = 4,
    max_steps: int = 4,
    max_terms: int = 2,
) -> st.SearchStrategy[Case]:
    """As `cases`, with a `Chain` for the choice. Every one of `PROPERTIES` applies, and so does `all_paths`.

    Parameters
    ----------
    forms, epsilon
        As for `cases`.
    max_rows, max_states, max_steps, max_terms
        The most rows, states, steps, and constraints or penalties.
    """
    sizes = {"max_rows": max_rows, "max_states": max_states, "max_steps": max_steps, "max_terms": max_terms}
    return seeded(partial(random_chain_case, forms=picked(forms, ALL_FORMS, "forms"), **sizes), epsilon)


def random_chain_case(
    seed: int,
    *,
    forms: Collection[str] = LINEAR_FORMS,
    max_rows: int = 6,
    max_states: int = 4,
    max_steps: int = 4,
    max_terms: int = 2,
) -> Case:
    """The one of `chain_cases` that has this seed."""
    rng = np.random.default_rng(seed)
    recipes = TermRecipe.several(rng, _CHAIN_FEATURES.values(), forms, max_terms)
    cost = pick(rng, [*_CHAIN_COSTS, "matrix"])
    ways = {way for way in (*_CLOSINGS, "varying") if rng.random() < 0.5}
    rows, states, steps = rng.integers([1, min(2, max_states), 1], [max_rows, max_states, max_steps], endpoint=True)
    t = Index("t", range(steps))
    source: dict[Hashable, Array] = {
        "first": rng.integers(0, states, rows),
        "power": rng.integers(1, 3, rows),
        "group": rng.choice(["a", "b"], rows),
        "path": rng.random((2, steps))[rng.integers(0, 2, rows)],
    }
    choice: dict[Hashable, Array] = {
        "p": rng.random(states),
        "on": np.arange(states) % 2,
        "pos": rng.random((states, 2)),
    }
    choice["number"] = np.arange(states)
    # State 0 is always open and always within reach, so every row has a path.
    shape = (steps if "varying" in ways else 1, states, states)
    transition = rng.lognormal(size=shape) * ((rng.random(shape) < 0.7) | (np.arange(states) == 0))
    costs = rng.random((rows, states, steps))
    closing = {way: (rng.integers(1, max(states, 2)), rng.integers(steps)) for way in _CLOSINGS}

    def setting(x: Source, y: Choice, ready: Ready) -> Setting:
        is_closed = {way: (y.number == state) & (t + x.power > step + 1) for way, (state, step) in closing.items()}
        own = ready(costs, t).sum(t) if cost == "matrix" else _CHAIN_COSTS[cost](x, y, t)
        return _setting(own, y.p + x.power, {way: is_closed[way] for way in _CLOSINGS if way in ways}, t)

    weights = random_weights(rng, rows)
    epsilon = pick(rng, EPSILONS)
    tilt = rng.lognormal(size=(states, steps))
    transition = transition / transition.sum(axis=2, keepdims=True)
    case = ChainCase(
        source, choice, weights, np.ones(states), setting, _terms(recipes, t), tilt, epsilon, seed, transition, t
    )
    return in_random_units(case)


def process_cases(
    *,
    forms: Collection[str] = LINEAR_FORMS,
    epsilon: st.SearchStrategy[float] | None = None,
    is_chain: bool = False,
    max_rows: int = 6,
    max_states: int = 4,
    max_actions: int = 3,
    max_steps: int = 3,
    max_terms: int = 2,
) -> st.SearchStrategy[Case]:
    """As `cases`, with a `Process` for the choice. Every one of `PROPERTIES` applies, and so does `all_histories`.

    Parameters
    ----------
    forms, epsilon
        As for `cases`.
    is_chain
        Whether transitions are deterministic and every action is allowed, as `same_as_chain` needs.
    max_rows, max_states, max_actions, max_steps, max_terms
        The most rows, states, actions, steps, and constraints or penalties.
    """
    most = (max_rows, max_states, max_actions, max_steps, max_terms)
    return seeded(
        partial(random_process_case, forms=picked(forms, ALL_FORMS, "forms"), is_chain=is_chain, most=most), epsilon
    )


def random_process_case(
    seed: int, *, forms: Collection[str] = LINEAR_FORMS, is_chain: bool = False, most: tuple[int, ...] = (6, 4, 3, 3, 2)
) -> Case:
    """The one of `process_cases` that has this seed. `most` holds its `max_` arguments, in order."""
    rng = np.random.default_rng(seed)
    recipes = TermRecipe.several(rng, _PROCESS_FEATURES.values(), forms, most[4])
    cost = pick(rng, [*_PROCESS_COSTS, "matrix"])
    ways = {way for way in (_WAYS[-2:] if is_chain else _WAYS) if rng.random() < 0.5}
    rows, states, actions, steps = rng.integers(np.minimum([1, 3, 2, 1], most[:4]), most[:4], endpoint=True)
    kinds = 2 if "kinds" in ways else 1
    t = Index("t", range(steps))
    # No row starts in the last state and action 0 never leads there, so closing it leaves every row a policy.
    trap = states - 1 if states > 1 else -1
    source: dict[Hashable, Array] = {
        "first": rng.integers(0, max(trap, 1), rows),
        "kind": rng.integers(0, kinds, rows),
        "power": rng.integers(1, 3, rows),
        "group": rng.choice(["a", "b"], rows),
        "path": rng.random((2, steps))[rng.integers(0, 2, rows)],
    }
    choice: dict[Hashable, Array] = {"p": rng.random(states), "pos": rng.random((states, 2)), "n": np.arange(states)}
    weights = rng.lognormal(size=actions) if "weights" in ways else np.ones(actions)
    moves: dict[Hashable, Array] = {"u": rng.random(actions), "act": np.arange(actions), "weight": weights}
    odds = rng.lognormal(size=(kinds, steps if "varying" in ways else 1, actions, states, states))
    odds[:, :, 0] *= np.arange(states) != trap
    is_likeliest = odds == odds.max(axis=-1, keepdims=True)
    odds = odds * (is_likeliest | (rng.random(odds.shape) < (0 if is_chain else 0.6)))
    transition = np.broadcast_to(odds / odds.sum(axis=-1, keepdims=True), (kinds, steps, *odds.shape[2:]))
    costs = rng.random((rows, states, steps))
    closing = {way: rng.integers([4, steps]) for way in _CLOSINGS}

    def setting(x: Source, y: Choice, ready: Ready) -> Setting:
        def is_closed(way: str) -> Expr:
            number, step = closing[way]
            closed = [y.n == trap, (y.act == 1) & (y.n == 0), y.act == 2, after(y.n) == trap]
            return closed[number % (3 if way == "reference" else 4)] & (t + x.power > step + 1)

        own = (ready(costs, t) * (1 + y.u)).sum(t) if cost == "matrix" else _PROCESS_COSTS[cost](x, y, t)
        return _setting(own, y.p + y.u * x.power, {way: is_closed(way) for way in _CLOSINGS if way in ways}, t)

    tables = (source, choice, random_weights(rng, rows), np.ones(states))
    tilt = rng.lognormal(size=actions)
    epsilon = pick(rng, EPSILONS)
    return in_random_units(ProcessCase(*tables, setting, _terms(recipes, t), tilt, epsilon, seed, transition, t, moves))


def _setting(cost: Expr, reference: Expr, is_closed: dict[str, Expr], t: Index) -> Setting:
    """`is_closed` holds what each of some `_CLOSINGS` closes."""
    setting = {"cost": cost}
    if "cost" in is_closed:
        setting["cost"] += where(is_closed["cost"], np.inf, 0).sum(t)
    if "allowed" in is_closed:  # what is forbidden may hold anything
        setting["cost"] += where(is_closed["allowed"], np.nan, 0).sum(t)
        setting["allowed"] = ~is_closed["allowed"]
    if "reference" in is_closed:
        setting["reference"] = reference * ~is_closed["reference"]
    return setting


def _terms(recipes: Sequence[TermRecipe], t: Index) -> Callable[[Source, Choice, Witness], dict[str, Term]]:
    return lambda x, y, witness: {recipe.name: recipe.build(witness, x, y, t) for recipe in recipes}
