"""`sensitivity`: reading its arguments, choosing between the two modes, and labelling the result."""

from typing import Any

import pandas as pd

from mcot_cvx.analysis.adjoint import Outputs, Solved, rates_of, values_of
from mcot_cvx.analysis.backward import Dependence, parts_of, stated_parts
from mcot_cvx.analysis.optimum import problem_behind
from mcot_cvx.analysis.shifts import Columns, Entries, of_bound, of_budget, of_epsilon, to_first_order
from mcot_cvx.config import refusing_memory_errors
from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Penalty
from mcot_cvx.model.data import Data, suggestion
from mcot_cvx.model.labels import labels_of
from mcot_cvx.model.moment_values import filled_moment
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.parameters import Parameter
from mcot_cvx.problem import declaration_of, written
from mcot_cvx.results.plan import Plan
from mcot_cvx.results.solution import Solution
from mcot_cvx.runtime import serial_blas

_FORWARD_PASS = 3  # reverse passes take about as long as one, which lowers a feature
_FEW_COLUMNS = 8


@refusing_memory_errors("sensitivity()")
def sensitivity(
    solution: Solution, wrt: str | Parameter, moment: Moment | None = None, *, direction: Data | None = None
) -> Any:
    """The derivative of the optimal value, or of a moment of the optimal plan, in a bound, a Parameter or epsilon.

    It is found by the adjoint, so the gradient of one number takes about as long as a solve, whatever the size of
    the Parameter. At `epsilon=0` only the value has a derivative. There, and beside a `Convex` or a `Penalty`, the
    value's derivative at a corner is a slope between those on the two sides.

    Parameters
    ----------
    solution
        What the `solve` of a `Problem` or a `Joint` returned.
    wrt
        A constraint's name, for the right side of each of its members; a Parameter in a bound, a cost, a feature,
        `reference` or the moment, or its name unless a constraint has it; or "epsilon" or "kl_budget".
    moment
        A moment or a ratio, constrained or not. By default the derivative is that of `solution.value`.
    direction
        Move the members of the bound together, at these speeds: a number, an array, or a Series or dict in which
        missing labels stay put.

    Returns
    -------
    float, Series or DataFrame
        A DataFrame has a line per member of the moment and a column per member of the bound. What is a single
        number has no axis.

    Raises
    ------
    ModelError
        The derivative does not exist, or the problem has a sampler.

    Examples
    --------
    >>> x, y = mc.Source({"p": [1.0]}), mc.Choice({"p": [0.0, 1.0]})
    >>> problem = mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"cap": mc.E(y.p) <= 0.5}, epsilon=0.1)
    >>> round(mc.sensitivity(problem.solve(), "cap"), 6)
    -1.0
    """
    problem = problem_behind(solution, "sensitivity()")
    declaration = declaration_of(problem)
    moments = [] if moment is None else [declaration.bind(moment, "The moment of sensitivity()")]
    values = values_of(solution, moments)
    constraints = [name for name, entry in written(problem).items() if not isinstance(entry, Penalty)]
    strength = "epsilon" if problem.kl_budget is None else "kl_budget"
    name = wrt.name if isinstance(wrt, Parameter) else wrt
    known = list(values) if isinstance(wrt, Parameter) else [*constraints, *values, strength]
    if not isinstance(name, str) or name not in known:
        known = [*constraints, *values, strength]
        raise ModelError(
            f"A derivative is with respect to a constraint's name or a Parameter, here one of {known}; "
            f"`{wrt}` is neither.{suggestion(name, known)}"
        )
    with serial_blas():
        solved = Solved.of(solution, bool(moments))
        moments = [to_first_order(each, solved.plan, values) for each in moments]
        outputs = Outputs(moments=[filled_moment(each, values) for each in moments])
        if not moments:
            outputs = Outputs(dict.fromkeys(stated_parts(declaration), 1.0))
        columns: Columns
        if isinstance(wrt, str) and name in constraints:
            columns = of_bound(problem, solved.plan, values, name, direction)
        elif name in values:
            if name in declaration.parameters:
                declaration.parameter_values({wrt: 0.0})  # refuses another Parameter of the same name
            columns = entries = Entries(Dependence(declaration, values, [name], moments), values, [name], direction)
            if _is_forward_cheaper(entries, outputs, solved.plan):
                if entries.dependence.is_inside and moments:  # the multipliers become coefficients of a feature
                    solved = solved.sharp()
                columns = entries.as_shifts(solved.plan, solved.limits.bounds) or entries
        elif problem.epsilon == 0:
            raise ModelError("At epsilon=0 there is no derivative in epsilon. Make it positive, or use sweep().")
        elif name == "epsilon":
            columns = of_epsilon(len(solved.limits.bounds), solved.answer.kl, direction)
        else:
            columns = of_budget(len(solved.limits.bounds), solved.answer.epsilon, direction)
        rates = rates_of(solved, columns, outputs)
    rates += 0.0  # no negative zeros
    indexes = moments[0].indexes if moments else ()
    if indexes and columns.axes:
        return pd.DataFrame(rates, labels_of(indexes), labels_of(columns.axes))
    if indexes or columns.axes:
        return pd.Series(rates.ravel(), labels_of(indexes or columns.axes), copy=False)
    return float(rates.item())


def _is_forward_cheaper(entries: Entries, outputs: Outputs, plan: Plan) -> bool:
    """The reverse pass visits every cell, even where the solver went along the axes of a grid."""
    if not entries.dependence.is_inside:
        return 1 < outputs.count >= entries.count
    if entries.count * _FORWARD_PASS < outputs.count:
        return True
    if entries.count > _FEW_COLUMNS:
        return False
    populations = [part.plan.program.population for part in parts_of(plan).values()]
    return any(each.for_passes(plan.answer.epsilon) is not each for each in populations if plan.answer.epsilon)
