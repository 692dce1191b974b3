"""The result of a solve, the same for every method."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration, Requirement
from mcot_cvx.model.labels import labelled, shape_of
from mcot_cvx.model.moment_values import constant_term
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.populations import Source, table_of
from mcot_cvx.model.samplers import Sampler, require_rows
from mcot_cvx.model.table import Table, read_new_rows

if TYPE_CHECKING:
    from mcot_cvx.problem import Problem
    from mcot_cvx.results.estimated import EstimatedPlan
    from mcot_cvx.results.plan import Plan


@dataclass(frozen=True)
class Stats:
    """How a solve went.

    Attributes
    ----------
    seconds
        The whole call, including `lowering_seconds`, which is 0 when the lowered problem was reused.
    cells, features, constraint_rows
        The size of the lowered problem.
    details
        Figures particular to the method.
    """

    method: str
    converged: bool
    tol: float
    iterations: int
    seconds: float
    lowering_seconds: float
    warm_started: bool
    cells: int
    features: int
    constraint_rows: int
    details: Mapping[str, Any] = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An optimal plan with its multipliers.

    Attributes
    ----------
    value
        `transport_cost + epsilon * kl + penalty`. Under a `kl_budget` the middle term is left out.
    transport_cost, kl
        The mean cost, and the mean divergence of the kernel from the reference.
    penalty
        What penalties and soft constraints add.
    gap
        The duality gap, relative to the part of the value that the plan can change.
    violation
        The largest excess of a constraint, relative to the size of its own terms. With a `SampledSource` or a
        `SampledChoice` neither can be measured, so `gap` is two standard errors of the value, relative to the
        value, and `violation` is that of the sample plus two standard errors.
    epsilon
        The problem's, or under a `kl_budget` the one that has the same optimal plan.
    value_stderr
        The standard error of `value`: 0 unless the method is "sampled".
    """

    value: float
    transport_cost: float
    kl: float
    penalty: float
    gap: float
    violation: float
    epsilon: float
    stats: Stats
    _declaration: Declaration
    _parameters: Mapping[str, Any]
    _multipliers: Mapping[str, Array]  # by name, shaped (sides, *indexes)
    _plan: "Plan"
    value_stderr: float = 0.0
    _dual_stderrs: Mapping[str, Array] = field(default_factory=dict)  # by name, flat
    _problem: "Problem | None" = None  # for analysis and plots, which need the constraints as they were written

    @property
    def duals(self) -> dict[str, Any]:
        """By name, each constraint's multipliers with CVXPY's signs: a float, or a labelled Series.

        Loosening an inequality by one unit lowers the value by its multiplier, which is never negative.
        Raising the right side of an equality by one unit does too. For a `Convex` or a `Penalty` they are the
        prices of its moment's members.
        """
        return {
            entry.name: labelled(self._multipliers[entry.name].sum(axis=0), entry.indexes, entry.name)
            for entry in self._declaration.requirements
        }

    @property
    def duals_stderr(self) -> dict[str, Any]:
        """The standard errors of `duals`, labelled like them: 0 unless the method is "sampled"."""
        found = {}
        for entry in self._declaration.requirements:
            errors = np.resize(self._dual_stderrs.get(entry.name, 0.0), shape_of(entry.indexes))
            found[entry.name] = labelled(errors, entry.indexes, entry.name)
        return found

    @property
    def parameters(self) -> dict[str, Any]:
        """The values that the Parameters had in this solve."""
        return dict(self._parameters)

    def evaluate(self, moment: Moment) -> Any:
        """Any moment under the plan, constrained or not: a float, or a labelled Series."""
        moment = self._declaration.bind(moment, "The argument of evaluate()")
        linear = self._plan.linear_part(moment).reshape(shape_of(moment.indexes))
        return labelled(linear + constant_term(moment, self._parameters), moment.indexes)

    def plan(self) -> Any:
        """The joint distribution, as a SciPy sparse array of rows × choices with total mass 1."""
        return self._plan.matrix(weighted=True)

    def kernel(self) -> Any:
        """Each row's probabilities over the choices, as a SciPy sparse array whose rows sum to 1."""
        return self._plan.matrix(weighted=False)

    def to_frame(self) -> pd.DataFrame:
        """One line per cell in use: `row` and `choice` labels, `probability`, `mass` and both tables' columns.

        A column name that would clash gets the prefix `x.` or `y.`.
        """
        return self._plan.frame()

    def sample(self, rng: np.random.Generator | int | None = None, rows: Any = None) -> pd.DataFrame:
        """One independent draw for each row of the source: the chosen choice's columns, under the row's label.

        The constraints hold on average over draws, not in each one. Given `rows`, which have the source's
        columns, it draws for those instead. With a Chain, a draw is a path, with one line per step.
        """
        try:
            generator = np.random.default_rng(rng)
        except (TypeError, ValueError) as error:
            raise ModelError(f"sample() takes a NumPy Generator or a seed, not {rng!r}.") from error
        if rows is None:
            return self._plan.sample(generator)
        from mcot_cvx.results.draws import from_kernel

        table, choice = self._read_rows(rows), self._declaration.choice
        if isinstance(choice, Sampler):
            return cast("EstimatedPlan", self._plan).resample(table, generator)
        policy = self._responsive_plan.policy(table)
        return policy.sample(generator) if choice.kind == "Chain" else from_kernel(policy, table, choice, generator)

    def policy(self, new_rows: Any = None) -> Any:
        """The optimal kernel for agents that were not in the source, at this solution's multipliers.

        `new_rows` has the source's columns. Returns a SciPy sparse array, new rows × choices, whose rows sum
        to 1. Without `new_rows` it is `kernel()`. With a Chain it is a `ChainPolicy`, whose item `i` lists
        row `i`'s transition matrices. At `epsilon=0`, or under a slack `kl_budget`, multipliers do not say how
        ties are shared, so the policy is that of one more solve at a tiny epsilon.
        """
        return self.kernel() if new_rows is None else self._responsive_plan.policy(self._read_rows(new_rows))

    @cached_property
    def _responsive_plan(self) -> "Plan":
        problem = self._problem
        if problem is None or problem.epsilon or self.epsilon >= (epsilon := self._plan.tie_breaking_epsilon):
            return self._plan
        return problem.replace(epsilon=epsilon).solve(parameters=self._parameters, warm_start=False)._plan

    def _read_rows(self, rows: Any) -> Table:
        if isinstance(rows, Source):
            rows = table_of(rows)
            require_rows("a policy or a draw", rows, way_out="Pass rows that you draw yourself.")
        table = read_new_rows(self._declaration.source, rows)
        self._declaration.require_known_groups(table)
        return table

    def _start_for(self, declaration: Declaration) -> Array:
        """These multipliers, matched by name and label to another declaration's rows. New rows get zero."""
        known = {entry.name: entry for entry in self._declaration.requirements}
        parts, is_related = [np.zeros(0)], not declaration.requirements
        for entry in declaration.requirements:
            start, old = np.zeros((len(entry.sides), *shape_of(entry.indexes))), known.get(entry.name)
            if old is not None and _form(old) == _form(entry):
                start, is_related = self._multipliers[entry.name], True
                for axis, (was, now) in enumerate(zip(old.indexes, entry.indexes, strict=True), start=1):
                    if was.key != now.key:
                        padded = np.insert(start, len(was), 0.0, axis=axis)  # a missing label is at -1
                        start = padded.take(was.labels.get_indexer(now.labels), axis=axis)
            parts.append(start.ravel())
        if not is_related:
            raise ModelError(
                f"warm_start has multipliers for {list(known)}, and none of them fits a constraint of this problem."
            )
        return np.concatenate(parts)

    def __repr__(self) -> str:
        from mcot_cvx.results.display import solution_text

        return solution_text(self)

    def _repr_html_(self) -> str:
        from mcot_cvx.results.html import solution_html

        return solution_html(self)


def _form(entry: Requirement) -> tuple[int, list[str]]:
    return len(entry.sides), [index.name for index in entry.indexes]
