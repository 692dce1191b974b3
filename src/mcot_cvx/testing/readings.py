"""Properties of the readings that `verify` cannot afford: how draws are distributed, and the policy at epsilon 0."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import rel_entr

from mcot_cvx.certificate.feasibility import violations
from mcot_cvx.certificate.lagrangian import Lagrangian
from mcot_cvx.certificate.views import Viewable
from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr, Matrix
from mcot_cvx.model.functions import apply
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.populations import Choice, Source
from mcot_cvx.model.tree import walk
from mcot_cvx.problem import Problem, declaration_of, program_of
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.testing.case import Case, Ready
from mcot_cvx.testing.checking import TOL, certified, require
from mcot_cvx.testing.rewriting import Setting
from mcot_cvx.verification import verify

_COPIES = 1000  # of each row. They tell a probability of 0.5 from one of 0.62, and one of 0.01 from 0.045.
_SURPRISE = 30.0  # by Chernoff's bound a right frequency is further off with a probability under 2 exp(-30)
_UNCERTAIN = 0.1  # with an outcome of this variance, two seeds all but never give the same draws
_TIES = 1e-2  # of a small cost: more than the epsilon by which `policy` breaks ties


def readings(case: Case) -> None:
    """Draws have the plan's distribution, for old rows and new. At epsilon 0, `policy` gives an optimal plan."""
    case = _with_lookups(case) if type(case) is Case else case
    rows = np.repeat(np.arange(len(case.source_weights)), _COPIES)
    crowd = _unbounded(case.declare(rows)).solve()
    drawn = crowd.sample(case.seed)
    require(drawn.equals(crowd.sample(case.seed)), "The same seed gives other draws.")
    variance = _require_distribution(_unbounded(case.problem).solve(), drawn, rows, "sample()")
    if variance > _UNCERTAIN:
        require(not drawn.equals(crowd.sample(case.seed + 1)), "Another seed gives the same draws.")
    if _takes_new_rows(case.problem):
        report = verify(case.problem, case.solution)
        require(report.ok, f"The solution does not verify.\n{report}")
        columns = declaration_of(case.problem).source.take(rows[::-1]).columns
        drawn = case.solution.sample(case.seed, dict(columns))
        _require_distribution(case.solution, drawn, rows[::-1], "sample(rows=...)")
        _require_optimal_policy(case.problem.replace(epsilon=0))


def _with_lookups(case: Case) -> Case:
    """The same problem, with the matrices of its setting looked up by two new columns, which new rows can have."""

    def setting(x: Source, y: Choice, _: Ready) -> Setting:
        def ready(values: Array) -> Expr:
            return apply(lambda i, j: values[i.astype(int), j.astype(int)], x["row number"], y["choice number"])

        return case.setting(x, y, ready)

    source = {**case.source, "row number": np.arange(len(case.source_weights))}
    choice = {**case.choice, "choice number": np.arange(len(case.choice_weights))}
    return replace(case, source=source, choice=choice, setting=setting)


def _unbounded(problem: Problem) -> Problem:
    """The moments stay, since they decide the order in which the rows are held."""
    constraints = {entry.name: entry.sides[0] <= np.inf for entry in declaration_of(problem).requirements}
    return problem.replace(constraints=constraints, penalties={})


def _require_distribution(solution: Solution, drawn: pd.DataFrame, rows: Array, reading: str) -> float:
    """Hold the frequencies of some draws for these rows against `to_frame()`. Returns the largest variance of one."""
    frame = solution.to_frame()
    axes = record_of(solution).declaration.choice.axes
    steps = size_of(axes)
    require(len(drawn) == len(rows) * steps, f"{reading} has {len(drawn)} lines for {len(rows)} rows.")
    seen = [np.repeat(rows, steps), np.tile(np.arange(steps), len(rows))]
    listed = [frame["row"], axes[0].labels.get_indexer(frame[axes[0].name]) if axes else np.zeros(len(frame), int)]
    for name in drawn.columns.difference(["next_state"]):
        seen.append(drawn[name].to_numpy())
        listed.append(frame[f"y.{name}" if f"y.{name}" in frame else name])
    frequencies = pd.Series(np.ones(len(drawn))).groupby(seen, dropna=False).sum() / _COPIES
    probabilities = frame["probability"].groupby([np.asarray(key) for key in listed], dropna=False).sum()
    frequencies, probabilities = frequencies.align(probabilities, fill_value=0.0)
    probabilities = probabilities.clip(TOL, 1 - TOL)
    surprise = _COPIES * (rel_entr(frequencies, probabilities) + rel_entr(1 - frequencies, 1 - probabilities))
    worst = int(np.argmax(surprise))
    require(
        surprise.iloc[worst] <= _SURPRISE,
        f"{reading} draws with frequency {frequencies.iloc[worst]:.3f} what has probability "
        f"{probabilities.iloc[worst]:.3f}, for row {surprise.index[worst][0]}.",
    )
    return float((probabilities * (1 - probabilities)).max())


def _require_optimal_policy(programme: Problem) -> None:
    solution = programme.solve()
    optimum = certified(programme, solution)
    statement = optimum.statement
    policy = solution.policy(dict(statement.declaration.source.columns))
    followed = Lagrangian(statement, cast(Viewable, statement.space).plan_from(policy), {}, 0.0)
    errors = violations(followed.moments, followed.curved, TOL)
    broken = [name for name, error in errors.items() if not error.least <= TOL]
    is_plan = followed.sums.marginal_error <= TOL and not followed.sums.stray_mass
    require(is_plan and not broken, f"At epsilon 0, the policy for the same rows breaks {broken or 'the marginal'}.")
    room = _TIES * program_of(programme).small_cost * statement.space.most_divergence() + TOL * optimum.unit
    loss = followed.value - optimum.value
    require(loss <= room, f"At epsilon 0, the policy for the same rows costs {loss} more than the plan.")


def _takes_new_rows(problem: Problem) -> bool:
    """A ready matrix has no values for them."""
    declaration = declaration_of(problem)
    means = means_in(*(side for entry in declaration.requirements for side in entry.sides))
    parts = [declaration.cost, declaration.allowed, declaration.reference, *(mean.expression for mean in means)]
    return not any(isinstance(node, Matrix) for node in walk(*(part for part in parts if part is not None)))
