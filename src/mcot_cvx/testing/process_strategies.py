"""Random declarations on small decision processes."""

from collections.abc import Callable, Collection, Hashable
from functools import partial

import numpy as np
from hypothesis import strategies as st

from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr, Index, where
from mcot_cvx.model.functions import apply, sqdist, window
from mcot_cvx.model.moments import E, Moment, total
from mcot_cvx.model.populations import Choice, Source
from mcot_cvx.spaces.process.model.process import after
from mcot_cvx.testing.case import Case, Ready, Setting, Term, Witness, picked
from mcot_cvx.testing.forms import FORMS, LINEAR_FORMS, TermRecipe, pick
from mcot_cvx.testing.process_case import ProcessCase
from mcot_cvx.testing.strategies import EPSILONS, in_random_units, random_weights, seeded

_K, _H = Index("k", [1, 2]), Index("h", [0, 1])

# Each takes the source, the process and the index of its steps. `p` and `pos` are of the states, `u` of the actions.
_FEATURES: dict[str, Callable[[Source, Choice, Index], Moment]] = {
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
_COSTS: dict[str, Callable[[Source, Choice, Index], Expr]] = {
    "nominal path": lambda x, y, t: ((after(y.p) - x.path) ** 2 + y.u / 4).sum(t),
    "moves": lambda x, y, t: (sqdist(after(y.pos), y.pos) * (1 + y.u)).sum(t) / 2,
    "terminal": lambda x, y, t: x.power * y.u.sum(t) / 4 - after(y.p).sel(t=len(t) - 1),
}
_WAYS = ("allowed", "reference", "cost", "kinds", "varying", "weights")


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
        partial(random_process_case, forms=picked(forms, FORMS, "forms"), is_chain=is_chain, most=most), epsilon
    )


def random_process_case(
    seed: int, *, forms: Collection[str] = LINEAR_FORMS, is_chain: bool = False, most: tuple[int, ...] = (6, 4, 3, 3, 2)
) -> Case:
    """The one of `process_cases` that has this seed. `most` holds its `max_` arguments, in order."""
    rng = np.random.default_rng(seed)
    recipes, cost = TermRecipe.several(rng, _FEATURES.values(), forms, most[4]), pick(rng, [*_COSTS, "matrix"])
    ways = {way for way in (_WAYS[-2:] if is_chain else _WAYS) if rng.random() < 0.5}
    rows, states, actions, steps = rng.integers(np.minimum([1, 3, 2, 1], most[:4]), most[:4], endpoint=True)
    kinds, t = 2 if "kinds" in ways else 1, Index("t", range(steps))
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
    costs, closing = rng.random((rows, states, steps)), {way: rng.integers([4, steps]) for way in _WAYS[:3]}

    def setting(x: Source, y: Choice, ready: Ready) -> Setting:
        def is_closed(way: str) -> Expr:
            number, step = closing[way]
            closed = [y.n == trap, (y.act == 1) & (y.n == 0), y.act == 2, after(y.n) == trap]
            return closed[number % (3 if way == "reference" else 4)] & (t + x.power > step + 1)

        parts = {"cost": (ready(costs, t) * (1 + y.u)).sum(t) if cost == "matrix" else _COSTS[cost](x, y, t)}
        if "cost" in ways:
            parts["cost"] = parts["cost"] + where(is_closed("cost"), np.inf, 0).sum(t)
        if "allowed" in ways:  # what is forbidden may hold anything
            parts = {"cost": parts["cost"] + where(is_closed("allowed"), np.nan, 0).sum(t)}
            parts["allowed"] = ~is_closed("allowed")
        return parts | ({"reference": (y.p + y.u * x.power) * ~is_closed("reference")} if "reference" in ways else {})

    def terms(x: Source, y: Choice, witness: Witness) -> dict[str, Term]:
        return {recipe.name: recipe.build(witness, x, y, t) for recipe in recipes}

    tables = (source, choice, random_weights(rng, rows), np.ones(states))
    tilt, epsilon = rng.lognormal(size=actions), pick(rng, EPSILONS)
    return in_random_units(ProcessCase(*tables, setting, terms, tilt, epsilon, seed, moves, transition, t))
