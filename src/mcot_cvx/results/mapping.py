"""From a method's answer to a Solution in the user's names, or to the error that stands in for one."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mcot_cvx.errors import NotConvergedError
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.parameters import Values
from mcot_cvx.options import Options
from mcot_cvx.results.plan import Plan
from mcot_cvx.results.solution import Record, Solution, Stats


@dataclass(frozen=True, eq=False)
class Call:
    """One call of `Problem.solve`: what a Solution records besides the answer."""

    declaration: Declaration
    parameters: Values
    method: str
    epsilon: float | None
    options: Options
    lowering_seconds: float
    warm_started: bool
    problem: object  # these two go to the `Record`
    plan_at: Callable[[float], Plan] | None


def solution_of(call: Call, plan: Plan) -> Solution:
    options = call.options
    program = plan.program
    answer = plan.answer
    value = float(answer.transport_cost + (call.epsilon or 0.0) * answer.kl + answer.penalty)
    is_finite = math.isfinite(value) and not np.count_nonzero(~np.isfinite(answer.multipliers))
    is_accurate = answer.gap <= options.tol and answer.violation <= options.tol
    stats = Stats(
        method=call.method,
        converged=bool(is_finite and not answer.failure and is_accurate),
        tol=options.tol,
        iterations=answer.iterations,
        seconds=time.perf_counter() - options.started,
        lowering_seconds=call.lowering_seconds,
        warm_started=call.warm_started,
        cells=int(program.summary.cells),
        features=program.matrix.shape[1],
        constraint_rows=program.matrix.shape[0],
        details=answer.details,
    )
    multipliers = {
        entry.name: answer.multipliers[program.spans[entry.name]].reshape(-1, *shape_of(entry.indexes))
        for entry in call.declaration.requirements
    }
    return Solution(
        value=value,
        transport_cost=float(answer.transport_cost),
        kl=float(answer.kl),
        penalty=float(answer.penalty),
        gap=float(answer.gap),
        violation=float(answer.violation),
        epsilon=float(answer.epsilon if call.epsilon is None else call.epsilon),
        stats=stats,
        _record=Record(
            call.declaration, call.parameters, multipliers, plan, problem=call.problem, plan_at=call.plan_at
        ),
    )


def not_converged(method: str, reason: str | None, solution: Solution | None) -> NotConvergedError:
    message = f"The {method} method stopped because {reason or 'its answer failed the final check'}"
    if solution is None:
        return NotConvergedError(f"{message}.")
    return NotConvergedError(
        f"{message}: the gap is {solution.gap:.1e} and the violation {solution.violation:.1e}, against "
        f"tol={solution.stats.tol:g}. The last iterate is this error's .solution.",
        solution,
    )
