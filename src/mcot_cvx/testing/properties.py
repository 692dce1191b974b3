"""The paper's claims as properties of a `Case`. Each holds independent computations against each other."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import rel_entr

from mcot_cvx.certificate.feasibility import violations
from mcot_cvx.certificate.lagrangian import Lagrangian
from mcot_cvx.certificate.moments import coefficients_of
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr, Matrix
from mcot_cvx.model.functions import apply
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.populations import Choice, Source
from mcot_cvx.model.tree import walk
from mcot_cvx.problem import Problem, declaration_of, program_of
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.spaces.kinds import network_of, tilted_sums
from mcot_cvx.testing.case import (
    TOL,
    BaseCase,
    Case,
    Declared,
    Ready,
    Setting,
    certified,
    in_other_units,
    require,
    require_optimal,
)
from mcot_cvx.verification import verify

_COPIES = 1000  # of each row. They tell a probability of 0.5 from one of 0.62, and one of 0.01 from 0.045.
_SURPRISE = 30.0  # by Chernoff's bound a right frequency is further off with a probability under 2 exp(-30)
_UNCERTAIN = 0.1  # with an outcome of this variance, two seeds all but never give the same draws
_TIES = 1e-2  # of a small cost: more than the epsilon by which `policy` breaks ties


def no_duality_gap(case: BaseCase[Declared]) -> None:
    """Both compilers keep the marginal and the support, close the gap, obey complementary slackness and agree."""
    report = verify(case.problem)
    require(report.ok, f"The problem does not verify.\n{report}")


def weak_duality(case: BaseCase[Declared]) -> None:
    """The dual function at any multipliers, near the optimal ones or far, is at most the optimal value."""
    optimum = case.optimum
    rng = np.random.default_rng(case.seed)
    for distance in (1e-2, 1.0, 30.0):  # by which each multiplier moves a logit
        moved = {}
        for moments in optimum.moments:
            widths = np.where(moments.widths > 0, moments.widths, np.inf)
            step = distance * optimum.epsilon * rng.normal(size=moments.sizes.shape) / widths
            moved[moments.entry.name] = optimum.multipliers[moments.entry.name] + step
        bound = Lagrangian(optimum.statement, optimum.plan, moved, optimum.epsilon).bound
        most = optimum.value + TOL * optimum.unit
        require(bound <= most, f"The dual bound {bound} passes the value {optimum.value}.")


def vanishing_epsilon(case: BaseCase[Declared]) -> None:
    """`0 <= d_eps - d_0 <= eps KL(pi_0)`; `d_0` is the max-min dual; plans and multipliers approach optima of it."""
    programme = case.problem.replace(epsilon=0)
    limit = certified(programme, programme.solve("conic"))  # its certificate is the max-min dual
    most_kl = limit.statement.space.most_divergence()
    for epsilon in case.epsilon * np.array([1, 1e-2, 1e-4]):
        problem = case.problem.replace(epsilon=epsilon)
        smooth = certified(problem, problem.solve(warm_start=False))
        slack = TOL * (limit.unit + smooth.unit)
        room = epsilon * limit.sums.kl
        unsmoothed = Lagrangian(limit.statement, smooth.plan, smooth.multipliers, 0.0)
        for what, rise, most in [
            ("d_eps - d_0", smooth.value - limit.value, room),
            ("the plan's cost above d_0", unsmoothed.value - limit.value, room),
            ("the multipliers' max-min bound below d_0", limit.value - unsmoothed.bound, epsilon * most_kl),
        ]:
            require(-slack <= rise <= most + slack, f"At epsilon {epsilon:g}, {what} is {rise}, not in [0, {most}].")


def kl_budget(case: Case) -> None:
    """With the divergence of the optimal plan as a budget, both compilers find that plan again."""
    optimum = case.optimum
    # With a margin the budget is never out of reach, and by convexity the value gains at most epsilon times it.
    margin = 1e-5 * optimum.unit / case.epsilon
    problem = case.problem.replace(kl_budget=max(optimum.sums.kl, 0.0) + margin)
    report = verify(problem)
    require(report.ok, f"The problem with a KL budget does not verify.\n{report}")
    for method, solution in report.solutions.items():
        under_budget = Lagrangian(optimum.statement, optimum.statement.space.plan_of(solution), {}, case.epsilon)
        require_optimal(optimum, under_budget.value, under_budget.plan, f"a KL budget ({method})", tol=2e-5)


def order(case: Case) -> None:
    """The order of the rows, of the choices and of the constraints does not matter."""
    rng = np.random.default_rng(case.seed)
    rows = rng.permutation(len(case.source_weights))
    choices = rng.permutation(len(case.choice_weights))
    shuffled = case.declare(rows, choices)
    backwards = {group: dict(reversed(getattr(shuffled, group).items())) for group in ("constraints", "penalties")}
    _require_same(case, shuffled.replace(**backwards), "another order", rows, choices)


def splitting(case: Case) -> None:
    """A row may be split into two that share its weight."""
    count = len(case.source_weights)
    row = int(np.random.default_rng(case.seed).integers(count))
    rows = np.append(np.arange(count), row)
    shares = np.ones(count + 1)
    shares[[row, -1]] = [0.3, 0.7]
    _require_same(case, case.declare(rows, shares=shares), "a split row", rows)


def units(case: Case) -> None:
    """The units of the cost and of each feature do not matter."""
    rng = np.random.default_rng(case.seed)
    cost_unit = 10.0 ** rng.integers(-6, 7)
    feature_units = 10.0 ** rng.integers(-9, 10, len(declaration_of(case.problem).requirements))
    # The unary plus keeps lowering from taking the unit back out as a coefficient.
    scaled = in_other_units(case.problem, cost_unit, list(feature_units), lambda f, unit: +(f * unit))
    _require_same(case, scaled, "other units", cost_unit=cost_unit)


def repetition(case: Case) -> None:
    """A hard constraint may be stated twice."""
    constraints = case.problem.constraints
    hard = [e.name for e in declaration_of(case.problem).requirements if e.kind != "penalty" and e.price == np.inf]
    twice = case.problem.replace(constraints=constraints | {f"{name} (again)": constraints[name] for name in hard})
    _require_same(case, twice, "repeated constraints")


def _require_same(
    case: Case,
    twin: Problem,
    change: str,
    rows: Array | None = None,
    choices: Array | None = None,
    cost_unit: float = 1.0,
) -> None:
    rows = np.arange(len(case.source_weights)) if rows is None else rows
    choices = np.arange(len(case.choice_weights)) if choices is None else choices
    optimum = case.optimum
    for method in ("dual", "conic"):
        solution: Solution = twin.solve(method)
        value = solution.value / cost_unit - optimum.sums.least_cost
        require_optimal(optimum, value, case.restored(solution, rows, choices), f"{change} ({method})", tol=2 * TOL)


class LogPartition:
    """`J(z)` without its linear term: `sum_i w_i log sum_j q_ij exp(-cost_ij / epsilon - z · f_ij)`.

    There is one `z` for each member of each constraint or penalty, and `f` is divided by its width.
    """

    def __init__(self, case: Case) -> None:
        self._epsilon = case.epsilon
        self._program = program_of(case.problem)
        self._optimum = case.optimum
        widths = np.concatenate([np.zeros(0), *(moments.widths.ravel() for moments in self._optimum.moments)])
        self._unit = np.where(widths > 0, widths, np.inf)
        multipliers = [np.zeros(0), *(part.ravel() for part in self._optimum.multipliers.values())]
        self.optimum = np.concatenate(multipliers) * widths / case.epsilon

    def value(self, z: Array) -> float:
        """From the declaration alone."""
        statement = self._optimum.statement
        flat = self._epsilon * z / self._unit
        spans = self._program.spans
        entries = statement.declaration.requirements
        multipliers = {name: flat[spans[name]].reshape(m.shape) for name, m in self._optimum.multipliers.items()}
        means = means_in(*(side for entry in entries for side in entry.sides))
        coefficients = coefficients_of(entries, multipliers)
        sums = statement.space.sums(means, None, coefficients, self._epsilon)
        bases = sum(float((weight * sums.means[key].base).sum()) for key, weight in coefficients.items())
        return -(sums.soft_minimum + bases) / self._epsilon

    def reach(self, step: Array) -> float:
        """The most by which a step in `z` moves two logits of one row apart."""
        return max(self._program.population.map(_widest_row, self._program.matrix.T @ (step / self._unit)))

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        """From the lowered operators, as the dual solver has them: minus the means, and their covariance."""
        program = self._program
        matrix = program.matrix.toarray() / self._unit[:, None]
        sums = program.population.sum(tilted_sums, Tilt(self._epsilon * z @ matrix, self._epsilon), True)
        return -(matrix @ sums.means + program.constants / self._unit), matrix @ sums.covariance @ matrix.T


def _widest_row(chunk: Chunk, coefficients: Array) -> float:
    network = network_of(chunk)
    scores = network.scores(coefficients)
    has_weight = np.bincount(network.group, network.supply)[network.group] > 0
    return float(-(network.reduced(scores)[0] + network.reduced(-scores)[0])[has_weight].min(initial=0))


def derivatives(case: Case) -> None:
    """The gradient is minus the moments and the Hessian is their mean conditional covariance."""
    function = LogPartition(case)
    rng = np.random.default_rng(case.seed)
    z = function.optimum + rng.normal(size=len(function.optimum))
    gradient, hessian = function.derivatives(z)
    here = function.value(z)
    step = 1e-2
    noise = 1e-14 * (1 + abs(here) + np.abs(z) @ np.abs(gradient))
    for _ in range(2):
        direction = rng.normal(size=len(z))
        direction /= max(function.reach(direction), 1e-3 * np.linalg.norm(direction), 1e-300)
        # Central differences on five points.
        f = {k: function.value(z + k * step * direction) for k in (-2, -1, 1, 2)}
        slope = (8 * (f[1] - f[-1]) - (f[2] - f[-2])) / (12 * step)
        curvature = (16 * (f[1] + f[-1]) - (f[2] + f[-2]) - 30 * here) / (12 * step**2)
        for name, ours, differences, rounding in [
            ("gradient", gradient @ direction, slope, noise / step),
            ("Hessian", direction @ hessian @ direction, curvature, noise / step**2),
        ]:
            tolerance = 1e-6 * abs(curvature) + 10 * rounding
            require(abs(ours - differences) <= tolerance, f"The {name} gives {ours}, differences {differences}.")


def newton_convergence(case: Case) -> None:
    """Near the optimum, a full Newton step squares the error, in the directions that the Hessian sees."""
    function = LogPartition(case)
    rng = np.random.default_rng(case.seed)
    target, hessian = function.derivatives(function.optimum)
    curvatures, axes = np.linalg.eigh(hessian)
    seen = curvatures > 1e-6
    if not seen.any():
        return
    axes = axes[:, seen]
    curvatures = curvatures[seen]
    direction = rng.normal(size=len(curvatures))
    direction /= function.reach(axes @ direction)
    for distance in (1e-1, 1e-2, 1e-3, 1e-4):
        before = distance * direction
        gradient, hessian = function.derivatives(function.optimum + axes @ before)
        after = before - np.linalg.solve(axes.T @ hessian @ axes, axes.T @ (gradient - target))
        # A log-partition function's third derivative is at most its second times the range of the logits.
        was = np.sqrt(curvatures @ before**2)
        error = np.sqrt(curvatures @ after**2)
        most = was * distance + 1e-10 * (1 + np.abs(target).max())
        require(error <= most, f"A Newton step takes the error from {was:.2e} to {error:.2e}, not below {most:.2e}.")


def readings(case: Case) -> None:
    """Draws have the plan's distribution, for old rows and new. At epsilon 0, `policy` gives an optimal plan."""
    if type(case) is Case:
        case = _with_lookups(case)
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
    followed = Lagrangian(statement, statement.space.plan_from(policy), {}, 0.0)
    errors = violations(followed.moments, followed.convex_blocks, TOL)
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


PROPERTIES: dict[str, Callable[[Case], None]] = {
    check.__name__: check
    for check in (
        no_duality_gap,
        weak_duality,
        derivatives,
        newton_convergence,
        vanishing_epsilon,
        kl_budget,
        order,
        splitting,
        units,
        repetition,
        readings,
    )
}
