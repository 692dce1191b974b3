"""All that the checks need to know of a plan and of the space of choices: a few weighted sums."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from mcot_cvx.model.data import Array
from mcot_cvx.model.moments import Mean

Coefficients = Mapping[Hashable, Array]  # by `key_of`, one price per member of a mean


def key_of(mean: Mean) -> Hashable:
    """Equal for means that have the same value under every plan."""
    return mean.key, mean.is_total


class MeanSums(NamedTuple):
    """One E() or total(), member by member.

    Each row's feature is split into a *base*, the point of its range over the row's choices that is nearest
    to zero, and a *rest*. No plan changes the base, so a large offset goes there and costs no digits.
    """

    base: Array
    rest: Array  # under the plan
    base_size: Array  # of |base|
    rest_size: Array  # of |rest|, under the plan
    usual: Array  # of |rest| over all open choices, with outliers cut down
    width: Array  # the most by which two plans can differ


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums over the source. Costs count from each row's cheapest choice, and features from their base."""

    means: Mapping[Hashable, MeanSums]
    least_cost: float
    least_cost_size: float  # the mean of its absolute value
    extra_cost: float  # under the plan
    usual_cost: float  # over all open choices, with outliers cut down
    kl: float
    soft_minimum: float  # the least, over all plans, of extra cost + coefficients · rest + epsilon * KL
    marginal_error: float  # the largest relative error in a row's mass
    stray_mass: float  # the largest share of a row's mass that is negative or on a forbidden choice


class Space(Protocol):
    """The choices open to each row. It alone knows how a plan is stored and how to sum over choices."""

    def size(self) -> int:
        """How many variables the primal has."""

    def plan_of(self, solution: Any) -> Any:
        """A solution's plan, in the form that `sums` and `distance` take."""

    def sums(
        self, means: Sequence[Mean], plan: Any, coefficients: Coefficients, epsilon: float, *, with_cost: bool = True
    ) -> Sums:
        """With no plan, the reference stands in for it. Without the cost, only its +inf entries count."""

    def most_divergence(self) -> float:
        """The divergence of the kernel that puts each row on its least likely choice, which no other exceeds."""

    def distance(self, first: Any, second: Any) -> float:
        """The total variation between two plans, or a lower bound on it."""
