"""Solving scale by scale, largest first, where a plan must pay a huge cost.

Beside a cost of 1e18, float64 cannot tell 52 from 159. So the huge costs are first minimised alone, as a linear
programme under the hard constraints. Then the next scale joins them, with the gap between the two narrowed to a
*margin*. If that plan pays no more of the huge costs than their least, it is optimal for any wider gap too. If it
pays more, the margin grows. The small costs, epsilon and the penalties join last.

Stage `j` has the cost `c_j = huge_j + θ_j c_(j+1)`, and the declared cost is `c_0 + Σ_j (1 - θ_j) c_(j+1)`. The dual
function is superadditive, so the same sum of the stages' multipliers proves the plan optimal as declared.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mcot_cvx.lowering.answer import Answer, Infeasible, unpayable
from mcot_cvx.lowering.bans import MARGINS, Bans, bans_of
from mcot_cvx.lowering.merging import merged_limits
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.model.data import Array
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.parameters import Values
from mcot_cvx.options import Options
from mcot_cvx.spaces.kinds import lower, plan_of

Solver = Callable[[Limits, Options], Answer]

_LINEAR_TOL = 1e-6  # of a linear programme, as in `Problem.solve`
_VERTEX_TOL = 1e-9  # two vertices that pay the same agree this closely


@dataclass(frozen=True, eq=False)
class _Stage:
    """An optimum of some of the scales."""

    program: Program
    answer: Answer
    factors: Array  # on each scale of huge costs
    paid: Array  # of each scale, in units of its least cost
    multipliers: Array  # for this stage's cost, in the user's units and for all of the user's rows
    remainder: Array  # the multipliers for what narrowing took off the cost
    excess: float = 0.0  # the share by which it misses the least of the scales above it


def with_small_costs(
    limits: Limits,
    values: Values,
    epsilon: float | None,
    options: Options,
    answer: Answer,
    solvers: tuple[Solver, Solver],
) -> tuple[Program, Answer]:
    """`answer` or, if a huge cost drowns the small ones there, a better one; and the program that its kernel is for.

    `solvers` solve at the problem's own strength, and at epsilon 0.
    """
    program = limits.program
    if answer.failure and options.limit_reached(answer.iterations):
        return program, answer
    bans = bans_of(merged_limits(limits).program, epsilon or 0.0)
    if bans is None or not (answer.failure or _is_drowned(limits, answer, bans)):
        return program, answer
    descent = _Descent(limits, values, bans, options, answer.iterations)
    is_vertex = epsilon == 0 and program.is_linear.all()
    try:
        last = descent.run(*solvers, _VERTEX_TOL if is_vertex else options.tol)
    except _Unsolved as error:
        failure = answer.failure or f"{error}, while it sought the small costs beside the huge ones that are paid"
        return program, replace(answer, iterations=descent.iterations, failure=failure)
    if last is None:
        return program, replace(answer, iterations=descent.iterations)
    with np.errstate(over="ignore", invalid="ignore"):
        multipliers = last.multipliers + last.remainder
    units = np.array([scale.least for scale in bans.scales])
    return last.program, replace(
        last.answer,
        multipliers=multipliers,
        kernel_multipliers=last.multipliers,
        transport_cost=last.answer.transport_cost + float(((1 - last.factors) * units) @ last.paid),
        gap=max(last.answer.gap, min(last.excess, options.tol)),
        iterations=descent.iterations,
        failure=None if np.isfinite(multipliers).all() else unpayable(units[last.paid != 0].max()),
        state=None,
    )


def _is_drowned(limits: Limits, answer: Answer, bans: Bans) -> bool:
    """Whether the solver added huge numbers to the small costs: multipliers, or the costs of other steps.

    A huge cost that a row of a table pays whatever it chooses does no harm, since lowering takes it off.
    """
    with np.errstate(over="ignore"):
        pull = float(np.abs(answer.multipliers) @ limits.scale)
    return bans.drowns(pull) or (bool(limits.program.declaration.choice.axes) and bans.drowns(answer.transport_cost))


def _in_units(multipliers: Array, unit: float) -> Array:
    """`unit * multipliers`. One that only rounding carries past the largest float is that float."""
    with np.errstate(over="ignore"):
        scaled = unit * multipliers
        fits = np.isfinite(unit * ((1 - _VERTEX_TOL) * multipliers))
    return np.where(fits, np.nan_to_num(scaled), scaled)


class _Unsolved(Exception):
    """A stage stopped short of its tolerance, for the reason given."""


class _Descent:
    """The stages of one solve, which share its limits on time and iterations."""

    def __init__(self, limits: Limits, values: Values, bans: Bans, options: Options, iterations: int) -> None:
        self._program = limits.program
        self._values = values
        self._bans = bans
        self._options = options
        self.iterations = iterations

    def run(self, solve: Solver, solve_linear: Solver, tol: float) -> _Stage | None:
        """The last stage, or None if the scales cannot be taken in turn.

        They cannot where no huge cost is forced, or where a price or a budget makes it worth paying more of one.
        """
        scales = self._bans.scales
        for top in reversed(range(len(scales))):
            factors = 1.0 * (np.arange(len(scales)) >= top)  # scales that no plan need pay stay as they are
            stage = self._solved(top, factors, solve_linear)
            if stage is None or stage.paid[top]:
                break
        if stage is None or not stage.paid[top]:
            return None
        for number in reversed(range(-1, top)):
            if number >= 0:
                stage = self._joined(stage, number, top, solve_linear, _VERTEX_TOL)
            else:
                stage = self._joined(stage, number, top, solve, tol)
            if stage is None:
                break
        return stage

    def _joined(self, above: _Stage, number: int, top: int, solve: Solver, tol: float) -> _Stage | None:
        """The stage that adds scale `number`, or with -1 the small costs, to those above it."""
        bans = self._bans
        largest = bans.scales[number].largest if number >= 0 else bans.small
        if not self._program.is_linear.all():
            tol = max(tol, _LINEAR_TOL)
        least = above.paid[number + 1 :]
        sizes = np.where(least != 0, np.abs(least), 1.0)
        forced = above.answer.transport_cost - above.program.summary.least_cost  # by the constraints
        margins: tuple[float, ...] = MARGINS
        if forced > _VERTEX_TOL * sizes.max():
            sizes = np.minimum(sizes, forced)
        else:  # the huge costs then only rule cells out, which a wide gap does exactly and with no loss of digits
            margins = MARGINS[-1:]
        for margin in margins:
            narrowing = min(margin * (largest / bans.scales[number + 1].least), 1.0)
            factors = above.factors.copy()
            factors[: top + 1] *= narrowing
            if number >= 0:
                factors[number] = 1.0
            try:
                stage = self._solved(number, factors, solve)
            except _Unsolved:
                if margin == margins[0] or self._options.limit_reached(self.iterations):
                    raise
                return None
            if stage is None:
                return None
            excess = float((np.abs(stage.paid[number + 1 :] - least) / sizes).max())
            if excess <= tol:
                with np.errstate(over="ignore", invalid="ignore"):
                    remainder = above.remainder + (1 - narrowing) * above.multipliers
                return replace(stage, remainder=remainder, excess=excess)
            if narrowing == 1:
                break
        return None

    def _solved(self, number: int, factors: Array, solve: Solver) -> _Stage | None:
        """The optimum of the scales from `number` up, or None if it is called infeasible."""
        bans = self._bans
        declaration = self._program.declaration
        options = self._options
        if reason := options.limit_reached(self.iterations):
            raise _Unsolved(reason)
        unit = 1.0
        if number >= 0:
            unit = bans.scales[number].least
            hard = tuple(
                entry for entry in declaration.requirements if entry.kind != "penalty" and entry.price == np.inf
            )
            declaration = replace(declaration, requirements=hard)
            options = replace(options, tol=_LINEAR_TOL)
        program = lower(replace(declaration, cost=bans.cost(float(number < 0), factors / unit)))
        try:
            answer = solve(program.limits(self._values), options.after(self.iterations))
        except Infeasible:  # within the tolerance, or the first solve would have said so
            return None
        self.iterations += answer.iterations
        if answer.failure:
            raise _Unsolved(self._options.limit_reached(self.iterations) or answer.failure)
        multipliers = np.zeros(self._program.matrix.shape[0])
        for name, span in program.spans.items():
            multipliers[self._program.spans[name]] = _in_units(answer.multipliers[span], unit)
        plan = plan_of(program, answer)
        paid = np.zeros(len(factors))
        for above in range(max(number, 0), len(factors)):
            alone = (np.arange(len(factors)) == above) / bans.scales[above].least
            paid[above] = plan.linear_part(Mean(bans.cost(0.0, alone, forbidden=0.0), None, False)).item()
        return _Stage(program, answer, factors, paid, multipliers, np.zeros(len(multipliers)))
