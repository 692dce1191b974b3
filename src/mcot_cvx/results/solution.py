"""The result of a solve, the same for every method."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.config import refusing_memory_errors
from mcot_cvx.errors import ModelError
from mcot_cvx.model.labels import labelled, shape_of
from mcot_cvx.model.moment_values import constant_term, filled_moment
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.populations import Columns, Source, table_of
from mcot_cvx.model.table import Table, read_new_rows
from mcot_cvx.results.display import solution_text
from mcot_cvx.results.html import solution_html
from mcot_cvx.results.plan import Plan
from mcot_cvx.results.record import Figures, Record

_TIE_BREAKING = 1e-3  # of a small cost: an epsilon that hardly changes the value, but lets multipliers fix the kernel


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Figures):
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
    stats
        How the solve went: a `Stats`.
    value_stderr
        The standard error of `value`: 0 unless the method is "sampled".
    """

    _record: Record
    value_stderr: float = 0.0

    @property
    def duals(self) -> dict[str, Any]:
        """By name, each constraint's multipliers with CVXPY's signs: a float, or a labelled Series.

        Loosening an inequality by one unit lowers the value by its multiplier, which is never negative.
        Raising the right side of an equality by one unit does too. For a `Convex` or a `Penalty` there is one
        for each member of its moment.
        """
        return {
            entry.name: labelled(self._record.multipliers[entry.name].sum(axis=0), entry.indexes, entry.name)
            for entry in self._record.declaration.requirements
        }

    @property
    def duals_stderr(self) -> dict[str, Any]:
        """The standard errors of `duals`, labelled like them: 0 unless the method is "sampled"."""
        found = {}
        for entry in self._record.declaration.requirements:
            errors = np.resize(self._record.dual_stderrs.get(entry.name, 0.0), shape_of(entry.indexes))
            found[entry.name] = labelled(errors, entry.indexes, entry.name)
        return found

    @property
    def parameters(self) -> dict[str, Any]:
        """The values that the Parameters had in this solve."""
        return deepcopy(dict(self._record.parameters))

    @refusing_memory_errors("evaluate()")
    def evaluate(self, moment: Moment) -> Any:
        """The value of a moment under the plan: a float, or a labelled Series.

        Parameters
        ----------
        moment
            Any moment of this problem's tables, constrained or not. Parameters have the values of this solve.
        """
        moment = self._record.declaration.bind(moment, "The argument of evaluate()")
        moment = filled_moment(moment, self._record.parameters)
        linear = self._record.plan.linear_part(moment).reshape(shape_of(moment.indexes))
        return labelled(linear + constant_term(moment, self._record.parameters), moment.indexes)

    @refusing_memory_errors("plan()")
    def plan(self) -> sparse.csr_array:
        """The joint distribution, as a SciPy sparse array of rows × choices with total mass 1."""
        return self._record.plan.joint()

    @refusing_memory_errors("kernel()")
    def kernel(self) -> Any:
        """Each row's probabilities over the choices, as a SciPy sparse array whose rows sum to 1."""
        return self._record.plan.policy()

    @refusing_memory_errors("to_frame()")
    def to_frame(self) -> pd.DataFrame:
        """One line per cell in use: `row` and `choice` labels, `probability`, `mass` and both tables' columns.

        A column name that would clash gets the prefix `x.` or `y.`.
        """
        return self._record.plan.frame()

    @refusing_memory_errors("sample()")
    def sample(
        self, rng: np.random.Generator | int | None = None, rows: Columns | Source | None = None
    ) -> pd.DataFrame:
        """One independent draw for each row of the source: the chosen choice's columns, under the row's label.

        The constraints hold on average over draws, not in each one. With a Chain or a Process, a draw is a path,
        with one line per step.

        Parameters
        ----------
        rng
            A NumPy Generator or a seed.
        rows
            Rows with the source's columns, to draw for in place of the source's own.
        """
        try:
            generator = np.random.default_rng(rng)
        except (TypeError, ValueError) as error:
            raise ModelError(f"sample() takes a NumPy Generator or a seed, not {rng!r}.") from error
        if rows is None:
            return self._record.plan.sample(generator)
        return self._responsive_plan.sample(generator, self._read_rows(rows))

    @refusing_memory_errors("policy()")
    def policy(self, new_rows: Columns | Source | None = None) -> Any:
        """The optimal kernel for agents that were not in the source, at this solution's multipliers.

        At `epsilon=0`, or under a slack `kl_budget`, multipliers do not say how ties are shared, so the policy is
        that of one more solve at a tiny epsilon.

        Parameters
        ----------
        new_rows
            Rows with the source's columns. Without them the result is `kernel()`.

        Returns
        -------
        scipy.sparse.csr_array or a policy
            New rows × choices, with rows that sum to 1. With a Chain, item `i` lists row `i`'s transition matrices.
            With a Process it is an array of steps × states × actions.
        """
        return self.kernel() if new_rows is None else self._responsive_plan.policy(self._read_rows(new_rows))

    @cached_property
    def _responsive_plan(self) -> Plan:
        plan, plan_at = self._record.plan, self._record.plan_at
        if plan_at is None or not policy_needs_a_solve(self):
            return plan
        return plan_at(_TIE_BREAKING * plan.program.small_cost)

    def _read_rows(self, rows: Columns | Source) -> Table:
        if isinstance(rows, Source):
            table_of(rows).require_rows("a policy or a draw", "Pass rows that you draw yourself.")
        table = read_new_rows(self._record.declaration.source, table_of(rows) if isinstance(rows, Source) else rows)
        self._record.declaration.require_known_groups(table)
        return table

    def __repr__(self) -> str:
        return solution_text(self, self._record, self.value_stderr)

    def _repr_html_(self) -> str:
        return solution_html(repr(self), self, self._record, self.value_stderr)


def record_of(solution: Solution) -> Record:
    return solution._record


def policy_needs_a_solve(solution: Solution) -> bool:
    """Whether its epsilon is too small for the multipliers to say how new rows share their ties."""
    record = solution._record
    return record.plan_at is not None and solution.epsilon < _TIE_BREAKING * record.plan.program.small_cost


def amended(solution: Solution, **changes: Any) -> Solution:
    """The solution with some fields of its record changed."""
    return replace(solution, _record=replace(solution._record, **changes))
