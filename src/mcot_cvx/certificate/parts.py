"""The sums of a Joint: one more level of the sum over rows.

Part `k` holds the share `s_k` of the raw weight. Each mean is over one part's rows, so with `c_k` the coefficients on
its means, the costs, the divergence and the soft minimum are

    sum_k s_k (that of part k, at the coefficients c_k / s_k).

The shares are taken from the sources' weights here, and from nothing that a solver has used.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from typing import TypeAlias, cast

import numpy as np

from mcot_cvx.certificate.sums import Assignable, Coefficients, PlanSums, Space, key_of
from mcot_cvx.certificate.views import Views
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.parts import ByPart, JointDeclaration
from mcot_cvx.results.assignment import choices_by_part
from mcot_cvx.results.solution import Solution

Plans: TypeAlias = Mapping[str, object]  # by part, each of mass 1

_MEAN_FIGURES = ("least_cost", "least_cost_size", "extra_cost", "usual_cost", "kl", "soft_minimum", "carried_cost")


def shares_of_parts(parts: Mapping[str, Declaration]) -> dict[str, float]:
    weights = {name: float(part.source.weights.sum()) for name, part in parts.items()}
    total = sum(weights.values())
    return {name: weight / total for name, weight in weights.items()}


class JoinedSpace:
    """The `Space` of a Joint. It is `Assignable` if all its parts' are."""

    def __init__(self, space_of: Callable[[Declaration], Space[object]], declaration: Declaration) -> None:
        self._parts = cast(JointDeclaration, declaration).stated
        self._spaces = {name: space_of(part) for name, part in self._parts.items()}
        self._shares = shares_of_parts(self._parts)

    def size(self) -> int:
        return sum(space.size() for space in self._spaces.values())

    def plan_of(self, solution: Solution) -> Plans:
        return {name: space.plan_of(solution.parts[name]) for name, space in self._spaces.items()}

    def plan_from(self, kernel: object) -> Plans:
        return {name: space.plan_from(cast(Plans, kernel)[name]) for name, space in self._spaces.items()}

    def views(self, plan: Plans, kernel: object) -> Views[object]:
        raise TypeError("A Joint's plan is read part by part.")

    def sums(
        self,
        means: Sequence[Mean],
        plan: Plans | None,
        coefficients: Coefficients,
        epsilon: float,
        *,
        with_cost: bool = True,
    ) -> PlanSums:
        parts = {}
        for name, space in self._spaces.items():
            own = [mean for mean in means if mean.part == name]
            scaled = {key: coefficients[key] / self._shares[name] for key in map(key_of, own) if key in coefficients}
            parts[name] = space.sums(own, None if plan is None else plan[name], scaled, epsilon, with_cost=with_cost)
        figures = {
            figure: self._mean({name: getattr(sums, figure) for name, sums in parts.items()})
            for figure in _MEAN_FIGURES
        }
        return PlanSums(
            means={key: leaf for sums in parts.values() for key, leaf in sums.means.items()},
            next_best=np.concatenate([sums.next_best for sums in parts.values()]),
            marginal_error=float(np.max([sums.marginal_error for sums in parts.values()])),
            stray_mass=float(np.max([sums.stray_mass for sums in parts.values()])),
            parts=parts,
            **figures,
        )

    def cost_terms(self) -> Iterator[Array]:
        return chain.from_iterable(space.cost_terms() for space in self._spaces.values())

    def changed_cost(self, change: Callable[[Array], Array]) -> Expr:
        return ByPart({name: space.changed_cost(change) for name, space in self._spaces.items()})

    def most_divergence(self) -> float:
        return self._mean({name: space.most_divergence() for name, space in self._spaces.items()})

    def distance(self, first: Plans, second: Plans) -> float:
        return self._mean({name: space.distance(first[name], second[name]) for name, space in self._spaces.items()})

    def is_open(self, choices: Array) -> Array:
        by_part = choices_by_part(self._parts, choices)
        return np.concatenate([self._assignable(name).is_open(own) for name, own in by_part.items()])

    def values(self, mean: Mean, choices: Array) -> Array:
        if mean.part is not None:
            return self._assignable(mean.part).values(mean, choices_by_part(self._parts, choices)[mean.part])
        costs = zip(self._parts, mean.expression.children, strict=True)  # only the mean cost is of no one part
        by_part = {name: self.values(Mean(cost, None, False, name), choices).item() for name, cost in costs}
        return np.array([self._mean(by_part)])

    def _assignable(self, name: str) -> Assignable:
        return cast(Assignable, self._spaces[name])

    def _mean(self, by_part: Mapping[str, float]) -> float:
        return sum(self._shares[name] * figure for name, figure in by_part.items())
