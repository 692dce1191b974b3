"""What a random constraint or penalty is made of.

A *feature* is a moment of a kind that lowering treats in a way of its own. The *algebra* makes one moment of two, and a
*form* makes that a constraint or a penalty, placed around the moment's value under the witness.
"""

from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from mcot_cvx.model.constraints import Convex, Penalty, Soft
from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr, Index, where
from mcot_cvx.model.functions import apply, array, sqdist, window
from mcot_cvx.model.moments import E, Moment, bind, total
from mcot_cvx.model.parameters import Parameter
from mcot_cvx.model.populations import Choice, Source, table_of
from mcot_cvx.testing.case import Term, Witness

Feature: TypeAlias = Callable[[Source, Choice, Callable[..., Expr]], Moment]  # of x, y and a maker of random matrices
Members: TypeAlias = float | pd.Series | Array  # a number for each of a moment's

_SLOTS = Index("t", range(6))
_HOURS = Index("hour", [0.3, 0.0, 0.1, 0.5, 0.2, 0.4])  # decimal, and out of order
_POWERS = Index("k", [1, 2, 3])
_SITES = Index("site", ["north", "east", "south"])
_AXES = Index("i", range(2))
_OTHER_AXES = Index("j", range(2))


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
    "keyed": (  # a row may have no weight if others share its `group` and its `need`, so means go by just one of those
        lambda x, y, _: total(y.p, by=["group", "power"]),
        lambda x, y, _: total(_load(x, y), by=[x.group, x.need > 1]),
        lambda x, y, _: E(x.p * (y.site == _SITES), by=x.need // 2),
        lambda x, y, _: E(y.p * x.p, by=[x.need > 1, x.need % 2]),
        lambda x, y, _: total(y.p**_POWERS, by=[x.group, x.arrival, x.p > 0.5]).sum("arrival"),
        lambda x, y, _: total(y.p, by=[x.group, x.need]) - E(abs(y.p - x.p), by=x.group),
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


T = TypeVar("T")

LINEAR_FORMS = ("<=", ">=", "==", "abs", "parameter", "partly bounded", "soft <=", "soft ==", "soft abs")
_TUPLE_FORMS = ("cone of a tuple", "penalty of a tuple")
_PENALTIES = ("quadratic penalty", "absolute penalty", "divergence penalty", "norm penalty")
FORMS = (*LINEAR_FORMS, "ball", "box", *_PENALTIES, *_TUPLE_FORMS)
# The moment over a positive mean of the choice, in one of the linear forms.
RATIO_FORMS = ("ratio <=", "ratio >=", "ratio ==", "ratio abs", "ratio parameter", "ratio partly bounded")
ALL_FORMS = (*FORMS, *RATIO_FORMS)

SLACKS = (0.01, 0.1)  # the witness's room, as a share of the moment's width


def pick(rng: np.random.Generator, options: Iterable[T]) -> T:
    listed = list(options)
    return listed[rng.integers(len(listed))]


@dataclass(frozen=True)
class TermRecipe:
    """One constraint or penalty: two features, the algebra that makes one moment of them, and its form."""

    name: str
    features: tuple[Callable[..., Moment], ...]
    algebra: str
    form: str
    slack: float

    @classmethod
    def several(
        cls, rng: np.random.Generator, features: Collection[Callable[..., Moment]], forms: Collection[str], most: int
    ) -> list["TermRecipe"]:
        def one(name: str) -> TermRecipe:
            algebra = "plain" if rng.random() < 0.5 else pick(rng, ALGEBRA)
            return cls(name, (pick(rng, features), pick(rng, features)), algebra, pick(rng, forms), pick(rng, SLACKS))

        return [one(f"c{number}") for number in range(rng.integers(1, most, endpoint=True))]

    def build(self, witness: Witness, x: Source, y: Choice, *more: object) -> Term:
        """The features are called with `x`, `y` and `more`."""
        moment = ALGEBRA[self.algebra](*(bind(feature(x, y, *more), table_of(x)) for feature in self.features))
        width = witness.width(moment)
        if self.form in RATIO_FORMS:
            denominator = _positive_mean(y)
            moment = moment / denominator
            width = width / witness.evaluate(denominator)
        form = self.form.removeprefix("ratio ")
        return bounded(f"{self.name} bound", moment, form, self.slack, witness.evaluate(moment), width)


def _positive_mean(y: Choice) -> Moment:
    """Its form does not show its sign, so that is checked on the cells."""
    column = next(y[name] for name in y if not y[name].is_label)
    return E(1.1 - np.cos(3 * column)).sum()


def bounded(name: str, moment: Moment, form: str, slack: float, value: Members, width: Members) -> Term:
    """A term that holds where the moment has this value. `name` is for a Parameter, if the form has one."""
    size = float(np.max(width)) or 1.0
    room = slack * (width + 1e-3 * size)
    target = value - 2 * slack * size  # of a soft constraint; it may be out of reach, so that the price is paid
    is_free = np.arange(np.size(value)).reshape(np.shape(value)) % 2 == 1
    linear: dict[str, Callable[[], Term]] = {
        "<=": lambda: moment <= value + room,
        ">=": lambda: moment >= value - room,
        "==": lambda: moment == value,
        "abs": lambda: abs(moment - value) <= room,
        "parameter": lambda: moment <= 2 * Parameter(name, (value + room) / 2),
        "partly bounded": lambda: moment <= value + room + np.where(is_free, np.inf, 0.0),
        "soft <=": lambda: Soft(moment <= target, 0.5 / size),
        "soft ==": lambda: Soft(moment == target, 0.5 / size),
        "soft abs": lambda: Soft(abs(moment - target) <= room, 0.5 / size),
    }
    return linear[form]() if form in linear else _curved((moment - value) / size, form, slack)


def _curved(miss: Moment, form: str, slack: float) -> Term:
    """No plan takes a member of `miss` beyond ±1."""
    import cvxpy as cp

    if form in _TUPLE_FORMS:  # a family and a single number, in unlike units
        pair = (miss, 100 * (miss.mean() + slack))
        if form == "cone of a tuple":
            return Convex(pair, lambda m, mean: [cp.norm(cp.vec(m, order="C")) <= mean / 200 + slack / 2])
        return Penalty(pair, lambda m, mean: cp.sum_squares(m - slack) / slack + cp.abs(mean) / 200)
    sets = {
        "ball": lambda m: [cp.norm(cp.vec(m, order="C")) <= slack],
        "box": lambda m: [m <= slack, m >= -2 * slack],
    }
    penalties = {
        "quadratic penalty": lambda m: cp.sum_squares(m - slack) / slack,
        "absolute penalty": lambda m: cp.sum(cp.abs(m - slack)) / 2,
        "divergence penalty": lambda m: cp.sum(cp.kl_div(1 + m, 1 + slack)) / slack**2,
        "norm penalty": lambda m: cp.norm(cp.vec(m, order="C") - slack),
    }
    return Convex(miss, sets[form]) if form in sets else Penalty(miss, penalties[form])
