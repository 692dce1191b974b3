"""Random data, and a moment of every kind that lowering treats in a way of its own."""

from collections.abc import Callable, Hashable
from typing import TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr, Index, where
from mcot_cvx.model.functions import apply, array, sqdist, window
from mcot_cvx.model.moments import E, Moment, total
from mcot_cvx.model.populations import Choice, Source

Feature: TypeAlias = Callable[[Source, Choice, Callable[..., Expr]], Moment]  # of x, y and a maker of random matrices

_SLOTS = Index("t", range(6))
_HOURS = Index("hour", [0.3, 0.0, 0.1, 0.5, 0.2, 0.4])  # decimal, and out of order
_POWERS = Index("k", [1, 2, 3])
_SITES = Index("site", ["north", "east", "south"])
_AXES, _OTHER_AXES = Index("i", range(2)), Index("j", range(2))


def random_source(rng: np.random.Generator, rows: int) -> dict[Hashable, Array]:
    return {
        "p": rng.uniform(0, 1, rows),
        "pos": rng.normal(size=(rows, 2)),
        "group": np.array(["b", "a", "c"], dtype=object)[rng.permutation(np.arange(rows) % rng.integers(2, 4))],
        "power": rng.choice([4.0, 7.5, 12.0], rows),
        "arrival": rng.integers(0, 3, rows),
        "need": rng.integers(1, 4, rows),
    }


def random_choice(rng: np.random.Generator, choices: int) -> dict[Hashable, Array]:
    return {
        "p": (rng.permutation(choices) + rng.uniform(0.1, 0.9, choices)) / choices,
        "pos": rng.normal(size=(choices, 2)),
        "site": pd.Categorical(_SITES.labels[rng.permutation(np.arange(choices) % 3)]),
        "start": rng.permutation(choices) % 6,
    }


def _load(x: Source, y: Choice) -> Expr:
    return x.power * window(_SLOTS, y.start, y.start + x.need)


FEATURES: dict[str, tuple[Feature, ...]] = {
    "choice": (
        lambda x, y, _: E(y.p),
        lambda x, y, _: E(y.p**_POWERS),
        lambda x, y, _: total(np.cos(3 * y.p * _POWERS) + 5),
    ),
    "product": (
        lambda x, y, _: E(x.p * y.p),
        lambda x, y, _: total(x.power * y.p**_POWERS),
        lambda x, y, _: E((y.p - x.p) * x.p**_POWERS / x.power),
    ),
    "one-hot": (
        lambda x, y, _: E(y.site == _SITES),
        lambda x, y, _: total(x.power * (y.site == _SITES)),
        lambda x, y, _: E((y.start + x.need == _SLOTS) * y.p),
    ),
    "window": (
        lambda x, y, _: total(_load(x, y)),
        lambda x, y, _: E(y.p * window(_SLOTS, x.arrival, y.start + 1)),
        lambda x, y, _: E(window(_HOURS, 0.1 * y.start, 0.1 * y.start + 0.1 * x.need)),
    ),
    "windows": (
        lambda x, y, _: total(_load(x, y) + 2 * window(_SLOTS, x.arrival, y.start)),
        lambda x, y, _: E(x.p * (window(_SLOTS, y.start, y.start + 1) - window(_SLOTS, y.start + x.need, 6))),
    ),
    "grouped": (
        lambda x, y, _: E(y.p, by="group"),
        lambda x, y, _: total(_load(x, y), by=x.group),
        lambda x, y, _: E(x.p * (y.site == _SITES), by=x.need),
        lambda x, y, _: E(abs(y.p - x.p), by=x.group),
    ),
    "vector": (
        lambda x, y, _: E(y.pos),
        lambda x, y, _: E(y.pos[_AXES] * y.pos[_OTHER_AXES]),
        lambda x, y, _: E(x.pos[_AXES] * y.pos[_OTHER_AXES]),
        lambda x, y, _: E(sqdist(x.pos, y.pos)),
    ),
    "apply": (
        lambda x, y, _: E(apply(np.hypot, x.p, y.p)),
        lambda x, y, _: E(apply(lambda a, b: np.tanh(a - b), x.pos, y.pos)),
        lambda x, y, _: total(apply(lambda p, k: np.sinc(p * k), y.p, _POWERS)),
    ),
    "matrix": (
        lambda x, y, random: E(random()),
        lambda x, y, random: E(random(_POWERS) * x.power),
    ),
    "general": (
        lambda x, y, _: E(np.exp(-_POWERS * (y.p - x.p) ** 2)),
        lambda x, y, _: total(where(y.p > x.p, y.p - x.p, 0)),
        lambda x, y, _: E(np.maximum(y.start + x.need - _SLOTS, 0)),
        lambda x, y, _: E((_load(x, y) * array([3, 1, 4, 1, 5, 9], _SLOTS)).sum(_SLOTS)),
    ),
}


def _length(moment: Moment) -> int:
    return len(moment.indexes[-1]) if moment.indexes else 0


def _weights(moment: Moment) -> Expr:
    return array(np.cos(1.0 + np.arange(_length(moment))), moment.indexes[-1])


# Affine maps of a moment `m`, which may bring in a second moment `n`. One that does not apply leaves it alone.
ALGEBRA: dict[str, Callable[[Moment, Moment], Moment]] = {
    "plain": lambda m, n: m,
    "affine": lambda m, n: 3 - m / 0.4,
    "difference": lambda m, n: m.diff(m.indexes[-1]) if _length(m) > 1 else m,
    "selection": lambda m, n: m[::-2] if m.indexes else m,
    "member": lambda m, n: m[-1] if m.indexes else m,
    "weighted sum": lambda m, n: (m * _weights(m)).sum(m.indexes[-1]) if m.indexes else m,
    "matrix product": lambda m, n: np.tril(np.ones((2, _length(m))), 1) @ m if len(m.indexes) == 1 else m,
    "two moments": lambda m, n: m - 0.5 * n.sum(),
    "twice": lambda m, n: m + m - m.sum() / 7,
}
