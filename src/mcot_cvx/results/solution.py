"""The result of a solve, the same for every method."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.config import refusing_memory_errors
from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import labelled, member_text, shape_of
from mcot_cvx.model.moment_values import constant_term, filled_moment, ratio_value
from mcot_cvx.model.moments import Moment, require_affine
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.parts import JointDeclaration, Part
from mcot_cvx.model.populations import Columns, Source, table_of
from mcot_cvx.model.ratios import denominator_of
from mcot_cvx.model.table import Table, read_new_rows
from mcot_cvx.results.html import page, table
from mcot_cvx.results.plan import Plan
from mcot_cvx.results.signals import Json, write_signal

_TIE_BREAKING = 1e-3  # of a small cost: an epsilon that hardly changes the value, but lets multipliers fix the kernel
_NEGLIGIBLE = 1e-9  # of the value or of the largest multiplier: a smaller multiplier is shown as none
_MOST_LINES = 12  # of constraints, in the text


@dataclass(frozen=True)
class Stats:
    """How a solve went.

    Attributes
    ----------
    method, tol
        What was asked for, with defaults filled in.
    converged
        False only on the iterate that a `NotConvergedError` carries.
    iterations
        The method's own steps.
    seconds, lowering_seconds
        The whole call, and the part of it that went into lowering: 0 when the lowered problem was reused.
    warm_started
        Whether it began from earlier multipliers.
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


@dataclass(frozen=True, eq=False)
class Record:
    """What the package keeps behind the figures of a `Solution`."""

    declaration: Declaration
    parameters: Values
    multipliers: Mapping[str, Array]  # by name, shaped (sides, *indexes)
    plan: Plan
    dual_stderrs: Mapping[str, Array] = field(default_factory=dict)  # by name, flat
    problem: object = None  # see `problem.problem_of`
    plan_at: Callable[[float], Plan] | None = None  # solves at another epsilon, if the problem declares none
    shared: frozenset[str] = frozenset()  # in a part of a Joint, the requirements that are not its own

    @property
    def own_requirements(self) -> list[Requirement]:
        return [entry for entry in self.declaration.requirements if entry.name not in self.shared]

    def value_of(self, moment: Moment) -> Array:
        """Of a moment that is bound and filled, with an axis for each index."""
        if not moment.is_affine:
            return ratio_value(*map(self.value_of, moment.children))
        linear = self.plan.linear_part(moment).reshape(shape_of(moment.indexes))
        return linear + constant_term(moment, self.parameters)

    def duals_of(self, entry: Requirement) -> Array:
        """A ratio's row is `N - b D`, which a unit of its bound moves by `D`."""
        multipliers = self.multipliers[entry.name].sum(axis=0)
        denominator = denominator_of(entry.sides)
        if denominator is None:
            return multipliers
        return multipliers * self.value_of(filled_moment(denominator, self.parameters))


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
    stats
        How the solve went: a `Stats`.
    value_stderr
        The Monte Carlo error of `value`: 0 unless the method is "sampled", since no other draws anything. It is not
        the error that comes from the source being a sample. That is `sampling_error(solution)`.
    """

    value: float
    transport_cost: float
    kl: float
    penalty: float
    gap: float
    violation: float
    epsilon: float
    stats: Stats
    _record: Record
    value_stderr: float = 0.0

    @property
    def duals(self) -> dict[str, Any]:
        """By name, each constraint's multipliers with CVXPY's signs: a float, or a labelled Series.

        Loosening an inequality by one unit lowers the value by its multiplier, which is never negative.
        Raising the right side of an equality by one unit does too. For a ratio that is a unit of the ratio.
        For a `Convex` or a `Penalty` there is one for each member of its moment.
        """
        return {
            entry.name: labelled(self._record.duals_of(entry), entry.indexes, entry.name)
            for entry in self._record.own_requirements
        }

    @property
    def duals_stderr(self) -> dict[str, Any]:
        """The Monte Carlo errors of `duals`, labelled like them: 0 unless the method is "sampled".

        They are not the errors that come from the source being a sample. Those are `sampling_error(solution, name)`.
        The sampled method gives NaN for a ratio whose denominator depends on the plan.
        """
        found = {}
        for entry in self._record.own_requirements:
            errors = np.resize(self._record.dual_stderrs.get(entry.name, 0.0), shape_of(entry.indexes))
            if entry.name in self._record.dual_stderrs and denominator_of(entry.sides) is not None:
                errors = errors * np.nan
            found[entry.name] = labelled(errors, entry.indexes, entry.name)
        return found

    @property
    def parameters(self) -> dict[str, Any]:
        """The values that the Parameters had in this solve."""
        return deepcopy(dict(self._record.parameters))

    @property
    def parts(self) -> dict[str, "Solution"]:
        """For a `Joint`, each part's Solution, by name: its plan, policy and samples.

        A part's `value`, its other figures and the `duals` of its own constraints are for a mean over its own agents,
        as in its Problem. The joint `duals` of "part.name" are those times the part's share of the weight. `gap`,
        `violation` and `stats` are those of the joint solve.
        """
        return dict(self._parts)

    @cached_property
    @refusing_memory_errors("parts")
    def _parts(self) -> dict[str, "Solution"]:
        record = self._record
        if not isinstance(record.declaration, JointDeclaration):
            raise _NoParts("Only the solution of a Joint has parts.")
        plans = record.plan.measured_parts(record.declaration, record.parameters)
        return {name: self._part(part, plans[name]) for name, part in record.declaration.parts.items()}

    def _part(self, part: Part, plan: Plan) -> "Solution":
        record = self._record
        answer = plan.answer
        with np.errstate(over="ignore"):
            multipliers = {own: record.multipliers[name] / part.share for name, own in part.names.items()}
        plan_at = None if record.plan_at is None else partial(_part_at, record.plan_at, part.name)
        return replace(
            self,
            value=answer.transport_cost + self.epsilon * answer.kl + answer.penalty,
            transport_cost=answer.transport_cost,
            kl=answer.kl,
            penalty=answer.penalty,
            _record=Record(part.declaration, record.parameters, multipliers, plan, plan_at=plan_at, shared=part.shared),
        )

    @refusing_memory_errors("evaluate()")
    def evaluate(self, moment: Moment) -> Any:
        """The value of a moment under the plan: a float, or a labelled Series.

        Parameters
        ----------
        moment
            Any moment of this problem's tables, constrained or not. Parameters have the values of this solve.
            A ratio is NaN where the plan makes its denominator zero.
        """
        moment = self._record.declaration.bind(moment, "The argument of evaluate()")
        moment = filled_moment(moment, self._record.parameters)
        return labelled(self._record.value_of(moment), moment.indexes)

    @refusing_memory_errors("std()")
    def std(self, moment: Moment) -> Any:
        """The standard deviation of a moment when each row draws once, independently, as in `sample`.

        It is exact, and labelled like `evaluate`. A row draws once whatever its weight, so it counts as one agent.

        Parameters
        ----------
        moment
            As for `evaluate`.
        """
        record = self._record
        record.declaration.require_rows("std()", "Measure the spread over draws of sample(rng, rows=...).")
        moment = filled_moment(record.declaration.bind(moment, "The argument of std()"), record.parameters)
        require_affine(moment, "a draw may leave it with no value, and it has no standard deviation")
        return labelled(np.sqrt(record.plan.variances(moment)), moment.indexes)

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
        table = self._read_rows(rows)
        return self._responsive_plan.sample(generator, table)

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
        if new_rows is None:
            return self.kernel()
        rows = self._read_rows(new_rows)
        return self._responsive_plan.policy(rows)

    def signal(self) -> dict[str, Json]:
        """What to broadcast, so that each device finds its own kernel with `Problem.respond`.

        It is a dictionary that `json.dumps` takes: epsilon, the signed multipliers by constraint and label, and what
        scales them. It holds nothing of any one row. Where `policy` takes one more solve, so does this.
        """
        self._record.plan.require_one_part("signal")
        self._record.plan.require_one_part("signal")
        problem_epsilon: float | None = self.epsilon
        if self._record.plan_at is not None:
            has_budget = getattr(self._record.problem, "kl_budget", None) is not None
            problem_epsilon = None if has_budget else 0.0
        return write_signal(self._responsive_plan, problem_epsilon)

    @cached_property
    def _responsive_plan(self) -> Plan:
        plan = self._record.plan
        plan_at = self._record.plan_at
        if plan_at is None or not policy_needs_a_solve(self):
            return plan
        return plan_at(_TIE_BREAKING * plan.program.small_cost)

    def _read_rows(self, rows: Columns | Source) -> Table:
        self._record.plan.require_one_part("policy")
        if isinstance(rows, Source):
            table_of(rows).require_rows("a policy or a draw", "Pass rows that you draw yourself.")
        found = read_new_rows(self._record.declaration.source, table_of(rows) if isinstance(rows, Source) else rows)
        self._record.declaration.require_known_groups(found)
        return found

    def __repr__(self) -> str:
        lines = _figure_lines(self, digits=5 if self.stats.method == "sampled" else 9)
        lines += [("gap", f"{self.gap:.1e}"), ("violation", f"{self.violation:.1e}")]
        if self.stats.method == "sampled":
            lines.append(("sample", _sample_text(self.stats.details)))
        requirements = self._record.own_requirements
        for entry in requirements[:_MOST_LINES]:
            priced, largest = _price_summary(self._record, entry)
            text = f"{priced} priced, at most {largest}" if entry.indexes else largest
            lines.append((f"duals[{entry.name!r}]", text))
        if len(requirements) > _MOST_LINES:
            lines.append(("...", f"{len(requirements) - _MOST_LINES} more"))
        width = max(len(name) for name, _ in lines)
        return "\n".join([_title(self.stats), *(f"  {name:<{width}}  {text}" for name, text in lines)])

    def _repr_html_(self) -> str:
        lines = _figure_lines(self, digits=6)
        lines += [
            ("epsilon", f"{self.epsilon:.6g}"),
            ("gap", f"{self.gap:.1e}"),
            ("violation", f"{self.violation:.1e}"),
        ]
        prices = [(entry.name, *_price_summary(self._record, entry)) for entry in self._record.own_requirements]
        return page(
            _title(self.stats), table((), lines), table(("name", "members priced", "largest multiplier"), prices)
        )


class _NoParts(ModelError, AttributeError):
    """It is an AttributeError so that `hasattr` and notebooks work."""


def _part_at(plan_at: Callable[[float], Plan], name: str, epsilon: float) -> Plan:
    return plan_at(epsilon).parts[name]


def record_of(solution: Solution) -> Record:
    return solution._record


def policy_needs_a_solve(solution: Solution) -> bool:
    """Whether its epsilon is too small for the multipliers to say how new rows share their ties."""
    record = solution._record
    return record.plan_at is not None and solution.epsilon < _TIE_BREAKING * record.plan.program.small_cost


def amended(solution: Solution, **changes: Any) -> Solution:
    """The solution with some fields of its record changed."""
    return replace(solution, _record=replace(solution._record, **changes))


def _title(stats: Stats) -> str:
    subject = "Solution" if stats.converged else "NOT CONVERGED: the last iterate"
    return f"{subject} by the {stats.method} method ({stats.iterations} iterations, {stats.seconds:.3g} s)"


def _figure_lines(solution: Solution, digits: int) -> list[tuple[str, str]]:
    """The value, and its parts to so many digits."""
    value = f"{solution.value:.9g}"
    if solution.stats.method == "sampled":
        value = f"{solution.value:.5g} ± {solution.value_stderr:.2g} (standard error)"
    parts = {"transport cost": solution.transport_cost, "KL divergence": solution.kl}
    if solution.penalty:
        parts["penalties"] = solution.penalty
    return [("value", value), *((name, f"{figure:.{digits}g}") for name, figure in parts.items())]


def _price_summary(record: Record, entry: Requirement) -> tuple[str, str]:
    """How many of a constraint's members have a multiplier that is not negligible, and the largest."""
    program = record.plan.program
    answer = record.plan.answer
    value_size = abs(answer.transport_cost - program.summary.least_cost) + abs(answer.penalty) + answer.epsilon
    duals = record.multipliers[entry.name].sum(axis=0).ravel()
    worth = np.abs(duals) * program.spread[program.spans[entry.name]][: len(duals)]
    is_negligible = (0 < worth) & (worth < _NEGLIGIBLE * value_size)
    is_negligible |= np.abs(duals) <= _NEGLIGIBLE * np.abs(duals).max()
    duals = np.where(is_negligible, 0.0, record.duals_of(entry).ravel())

    top = int(np.abs(duals).argmax())
    largest = f"{duals[top]:.6g}"
    if entry.name in record.dual_stderrs and denominator_of(entry.sides) is None:
        largest += f" ± {record.dual_stderrs[entry.name][top]:.2g}"
    if duals[top]:
        largest += member_text(entry.indexes, top)
    return f"{np.count_nonzero(duals):,} of {len(duals):,}", largest


def _sample_text(details: Mapping[str, Any]) -> str:
    text = f"{details['draws']:,} rows in batches of {details['batch_size']:,}"
    if "choices_per_batch" in details:
        text += (
            f", each with {details['choices_per_batch']:,} choices ({details['effective_sample_size']:,.0f} effective)"
        )
    return text
