"""All that the checks need to know of a plan and of the space of choices: a few weighted sums.

Each kind of choice implements `Space`, whose `sums` goes once through the cells that are open. With `w` the rows'
weights and `T` the plan's kernel, it adds up

    sum_i w_i sum_j T_ij f_ij    for `f` the cost, each feature, and `log(T / q)`;

and, for the dual function, the soft minimum of each row's costs at the given coefficients (see `lagrangian`).
"""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np

from mcot_cvx.certificate.views import Views
from mcot_cvx.config import memory_budget
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.labels import shape_of, size_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.table import Table
from mcot_cvx.results.solution import Solution

PlanType = TypeVar("PlanType")
Coefficients = Mapping[Hashable, Array]  # by `key_of`, one for each member of a mean

TIE = 1e-11  # costs that differ by less than this share of their size differ by rounding alone
LARGEST_COST = 1e302  # in a sum over steps a larger ban counts as this, so that the sum stays finite

_BYTES_PER_NUMBER = 80  # with the copies that evaluation and the sums make
_SAMPLE = 512  # values, at least, from which a quartile is taken
_ORDINARY = 100  # sizes within this factor of each other are of one kind
_APART = 1e-6  # the largest sizes are outliers if all others are below this share of them
_NOISE = 1e-14  # and yet not below this share, where they may be zeros with a rounding error

_DEADLINE: ContextVar[tuple[float, str]] = ContextVar("deadline", default=(float("inf"), ""))


def key_of(mean: Mean) -> Hashable:
    """Equal for means that have the same value under every plan."""
    return mean.key, mean.is_total, mean.part


def shares_of(mean: Mean, source: Table) -> tuple[Array, Array]:
    """For each row, the number of its group, and how much it counts towards that group's mean or total."""
    group = np.zeros(len(source), dtype=int)
    if mean.by is not None:
        group = mean.indexes[0].labels.get_indexer(mean.by.labels_on(source))
    if mean.is_total:
        return group, source.weights
    with np.errstate(invalid="ignore"):
        return group, source.weights / np.bincount(group, source.weights)[group]


class MeanSums(NamedTuple):
    """One E() or total(), member by member. Only `rest` and `rest_size` depend on the plan.

    Each row's feature is split into a *base*, the point of its range over the row's choices that is nearest
    to zero, and a *rest*. No plan changes the base, so a large offset goes there and costs no digits.
    """

    base: Array
    rest: Array  # under the plan
    base_size: Array  # of |base|
    rest_size: Array  # of |rest|, under the plan
    usual: Array  # of |rest| over all open choices, cut down to the first of `outlier_cuts`
    ceiling: Array  # the same with the second, which cuts less
    width: Array  # the most by which two plans can differ


@dataclass(frozen=True, eq=False)
class PlanSums:
    """Sums over the source. Costs count from each row's cheapest choice, and features from their base."""

    means: Mapping[Hashable, MeanSums]
    least_cost: float
    least_cost_size: float  # the mean of its absolute value
    extra_cost: float  # under the plan
    usual_cost: float  # over all open choices, cut down to the first of `outlier_cuts`
    next_best: Array  # for each row or set of like rows, the least extra cost that is no `TIE`; infinite if none
    kl: float
    soft_minimum: float  # the least, over all plans, of extra cost + coefficients · rest + epsilon * KL
    marginal_error: float  # the largest relative error in a row's mass
    stray_mass: float  # the largest share of a row's mass that is negative or on a forbidden choice
    carried_cost: float = 0.0  # the part of `least_cost` that recursions carry along, and that rounds the extra costs
    parts: Mapping[str, "PlanSums"] = field(default_factory=dict)  # of a Joint, each over its own source


class Space(Protocol[PlanType]):
    """The choices open to each row, made from a `Declaration`. It alone knows how a plan is stored."""

    def size(self) -> int:
        """How many variables the primal has."""

    def plan_of(self, solution: Solution) -> PlanType:
        """A solution's plan, in the form that `sums` and `distance` take."""

    def plan_from(self, kernel: object) -> PlanType:
        """The plan in which each row of the source follows a `kernel()` or a `policy()`."""

    def views(self, plan: PlanType, kernel: object) -> Views[object]:
        """`kernel` is the solution's, which alone speaks for the rows of no weight."""

    def sums(
        self,
        means: Sequence[Mean],
        plan: PlanType | None,
        coefficients: Coefficients,
        epsilon: float,
        *,
        with_cost: bool = True,
    ) -> PlanSums:
        """With no plan, the reference stands in for it. Without the cost, only its +inf entries count.

        `epsilon` may be 0 or infinite, where the soft minimum is its limit.
        """

    def cost_terms(self) -> Iterable[Array]:
        """The values that the terms of the declared cost take, in any order."""

    def changed_cost(self, change: Callable[[Array], Array]) -> Expr:
        """The declared cost, with a function applied to each of those terms."""

    def most_divergence(self) -> float:
        """The divergence of the kernel that puts each row on its least likely choice, which no other exceeds."""

    def distance(self, first: PlanType, second: PlanType) -> float:
        """The total variation between two plans, or a lower bound on it."""


@runtime_checkable
class Assignable(Protocol):
    """A `Space` in which a row can be given one choice outright."""

    def is_open(self, choices: Array) -> Array:
        """For each row, whether it may make its choice."""

    def values(self, mean: Mean, choices: Array) -> Array:
        """The members of a mean, flat, if each row makes its choice."""


class Totals:
    """`PlanSums` in the making: a `Space` adds its rows a batch at a time.

    Attributes
    ----------
    means
        The distinct means, by `key_of`.
    by_mean
        For each, the fields of `MeanSums` × its members.
    """

    def __init__(self, means: Iterable[Mean]) -> None:
        self.means = {key_of(mean): mean for mean in means}
        self.by_mean = {key: np.zeros((len(MeanSums._fields), size_of(m.indexes))) for key, m in self.means.items()}
        self._figures: dict[str, float] = defaultdict(float)
        self._next_best = [np.zeros(0)]
        self._faults = np.zeros(2)

    def add_rows(self, weights: Array, next_best: Array, **figures: Array) -> None:
        """`figures` are the other costs of `PlanSums`, its `kl` and its `soft_minimum`, each for every row."""
        self._next_best.append(next_best)
        for name, values in figures.items():
            self._figures[name] += float(weights @ values)

    def add_faults(self, marginal_error: float, stray_mass: float) -> None:
        self._faults = np.maximum(self._faults, [marginal_error, stray_mass])

    def add_terms(
        self, key: Hashable, members: Array, shares: Array, values: Array, is_open: Array, mass: Array
    ) -> Array:
        """Add terms to a mean, and return their rest.

        `values`, `is_open` and the plan's `mass`, which sums to 1 over the last axis, are shaped (terms, rows,
        alternatives). `members` (terms, rows) are their places in the flat mean; `shares` is how much each row counts.
        """
        lowest = np.where(is_open, values, np.inf).min(axis=2)
        highest = np.where(is_open, values, -np.inf).max(axis=2)
        base = np.clip(0, lowest, highest)
        rest = np.where(is_open, values - base[..., None], 0.0)
        sizes = np.abs(rest)
        cuts = outlier_cuts(sizes.reshape(len(sizes), -1))
        usual, ceiling = (np.minimum(sizes, cut[..., None]).sum(axis=2) / is_open.sum(axis=2) for cut in cuts)
        under_plan = (rest * mass).sum(axis=2)
        size = (sizes * mass).sum(axis=2)
        found = MeanSums(base, under_plan, np.abs(base), size, usual, ceiling, highest - lowest)
        for total, by_row in zip(self.by_mean[key], found, strict=True):
            total += np.bincount(members.ravel(), (by_row * shares).ravel(), len(total))
        return rest

    def result(self) -> PlanSums:
        means = {key: MeanSums(*self.by_mean[key].reshape(-1, *shape_of(m.indexes))) for key, m in self.means.items()}
        marginal_error, stray_mass = self._faults.tolist()
        next_best = np.concatenate(self._next_best)
        return PlanSums(
            means, next_best=next_best, marginal_error=marginal_error, stray_mass=stray_mass, parts={}, **self._figures
        )


def outlier_cuts(sizes: Array) -> tuple[Array, Array]:
    """Two sizes beyond which a value is an outlier, along the last axis, which is kept.

    The first cuts whatever is far above the lower quartile. The second cuts only values that stand wholly apart.
    """
    top = sizes.max(axis=-1, keepdims=True)
    below = (sizes * (sizes < top / _ORDINARY)).max(axis=-1, keepdims=True)
    if not below.any():
        return top, top
    sample = sizes[..., :: 1 + 2 * (sizes.shape[-1] // (2 * _SAMPLE))]
    ordered = np.sort(np.where(sample > 0, sample, np.inf), axis=-1)
    quartile = np.take_along_axis(ordered, (sample > 0).sum(axis=-1, keepdims=True) // 4, axis=-1)
    is_apart = (_NOISE * top < below) & (below < _APART * top)
    return _ORDINARY * quartile, np.where(is_apart, below, top)


def most_numbers(chunk_bytes: float) -> int:
    """How many numbers to evaluate at once, for a working set of this size if the memory budget has room for it."""
    return max(1, int(min(chunk_bytes, memory_budget() / 4) // _BYTES_PER_NUMBER))


@contextmanager
def within(seconds: float, message: str) -> Iterator[None]:
    """A pass that is still running after so long raises a `NotConvergedError` with this message."""
    token = _DEADLINE.set((time.perf_counter() + seconds, message))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def check_deadline() -> None:
    """A pass calls this between its batches."""
    end, message = _DEADLINE.get()
    if time.perf_counter() > end:
        raise NotConvergedError(message)
