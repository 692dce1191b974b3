"""What a batch gives back, a member that is solved alone, and how closely members must be solved together."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Literal, NoReturn, TypeAlias

import numpy as np

from mcot_cvx.analysis.adjoint import gradients
from mcot_cvx.errors import McotError
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.parameters import Values
from mcot_cvx.problem import BaseProblem
from mcot_cvx.results.solution import Solution, record_of

Output: TypeAlias = Literal["value", "plan"] | Moment
Cotangents: TypeAlias = Sequence[Array | None]  # for each output, shaped like it; None counts as zero

# A move that no plan can follow would make the next call infeasible, so the caller's model never makes one.
layer_gradients = partial(gradients, stays_feasible=True)

_TOL = 1e-8  # that of a member alone
_LEAST_DIVERGENCE = 1e-3  # a gap is relative to at least this share of epsilon: see `lowering.answer.relative_gap`


class Solved(ABC):
    """Each array in and out has the members along its first axis."""

    results: list[Array]  # for each output

    @abstractmethod
    def gradients(self, names: Collection[str], cotangents: Cotangents) -> dict[str, Array]:
        """For each member, the gradient of `Σ cotangent · result` in its own values of these Parameters."""


class InTurn(Solved):
    def __init__(
        self, problem: BaseProblem, outputs: Sequence[Output], members: Sequence[Values], is_batch: bool = True
    ) -> None:
        self._outputs = outputs
        self._is_batch = is_batch
        self._solutions = []
        for position, values in enumerate(members):
            with self._naming(position):
                self._solutions.append(solve_cold(problem, values))
        self.results = [stacked([result_of(each, output) for each in self._solutions]) for output in outputs]

    def gradients(self, names: Collection[str], cotangents: Cotangents) -> dict[str, Array]:
        value, plan, moments = by_kind(self._outputs, cotangents)
        found = []
        for position, solution in enumerate(self._solutions):
            with self._naming(position):
                own = layer_gradients(
                    solution,
                    names,
                    value=0.0 if value is None else float(value[position]),
                    plan=None if plan is None else plan[position],
                    moments=[(moment, cotangent[position]) for moment, cotangent in moments],
                )
            found.append(own)
        return {name: stacked([own[name] for own in found]) for name in names}

    @contextmanager
    def _naming(self, position: int) -> Iterator[None]:
        try:
            yield
        except McotError as error:
            if self._is_batch:
                error.args = (f"At batch position {position}: {error}",)
            raise


class Together(BaseProblem):
    """The members as one declaration, which no user wrote."""

    def __init__(self, declaration: Declaration, epsilon: float | None, size: int) -> None:
        super().__init__(declaration, None, None)
        self._set_strength(epsilon, None)
        self._set(size=size)

    size: int

    def replace(self, **changes: object) -> NoReturn:
        raise TypeError("A batch is declared anew from its problem.")

    def solve_each_closely(self, values: Values, divergences: Callable[[Solution], Array]) -> Solution:
        """A solution in which each member's own gap meets the tolerance that it would have alone.

        The absolute gap of the whole is the mean of the members', so none is above `size` times it. The value that a
        member's gap is relative to is at least `epsilon` times its divergence. Violations are measured row by row.
        """
        if not self.epsilon:  # a vertex is exact
            return solve_cold(self, values)
        solution = solve_cold(self, values, _TOL / self.size)
        least_cost = record_of(solution).plan.program.summary.least_cost
        whole = abs(solution.value - solution.penalty - least_cost) + abs(solution.penalty)
        smallest = self.epsilon * max(divergences(solution).min(), _LEAST_DIVERGENCE)
        needed = _TOL / self.size * smallest / max(whole, smallest)
        if solution.gap <= needed:
            return solution
        return self.solve(tol=needed, parameters=values, warm_start=True, progress=False)


def solve_cold(problem: BaseProblem, values: Values, tol: float | None = None) -> Solution:
    """The last call's answer could meet the tolerance as it is, and so hide a small change of the input."""
    return problem.solve(tol=tol, parameters=values, warm_start=False, progress=False)


def result_of(solution: Solution, output: Output) -> Array:
    if isinstance(output, Moment):
        return np.array(solution.evaluate(output)).reshape(shape_of(output.indexes))
    return np.array(solution.value) if output == "value" else record_of(solution).plan.dense()


def by_kind(
    outputs: Sequence[Output], cotangents: Cotangents
) -> tuple[Array | None, Array | None, list[tuple[Moment, Array]]]:
    """The cotangent of the value, that of the plan, and each moment with its own."""
    named: dict[str, Array] = {}
    moments = []
    for output, cotangent in zip(outputs, cotangents, strict=True):
        if cotangent is None:
            continue
        if isinstance(output, Moment):
            moments.append((output, cotangent))
        else:
            named[output] = named[output] + cotangent if output in named else cotangent
    return named.get("value"), named.get("plan"), moments


def stacked(arrays: Sequence[Array]) -> Array:
    """`np.stack`, which does not copy a lone array."""
    return np.asarray(arrays[0])[None] if len(arrays) == 1 else np.stack(arrays)
