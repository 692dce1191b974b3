"""The problem: declared once, lowered once, and solved by any method."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from mcot_cvx.config import refusing_memory_errors
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.model.constraints import Convex, Penalty, Soft
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration, Overrides, declare, read_strength
from mcot_cvx.model.expressions import Expr, Operand
from mcot_cvx.model.moments import Constraint
from mcot_cvx.model.parameters import Parameter, Values
from mcot_cvx.model.populations import Choice, Source
from mcot_cvx.model.tree import Frozen
from mcot_cvx.options import Options
from mcot_cvx.progress import QUICK_CELLS, reporting
from mcot_cvx.results.assignment import Assignment
from mcot_cvx.results.html import problem_html
from mcot_cvx.results.mapping import Call, not_converged
from mcot_cvx.results.plan import Plan
from mcot_cvx.results.signals import Json, SignalLike, read_signal
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.runtime import serial_blas
from mcot_cvx.solving.lowered import Lowered
from mcot_cvx.solving.methods import Method, choose_method
from mcot_cvx.solving.ratios import require_denominators
from mcot_cvx.solving.response import Responder
from mcot_cvx.solving.warm_start import warm_multipliers

if TYPE_CHECKING:
    import cvxpy as cp


Constraints: TypeAlias = Mapping[str, Constraint | Soft | Convex]


@dataclass(frozen=True, eq=False)
class _Solved:
    limits: Limits | None
    answer: Answer


@dataclass
class _Memory:
    """What one solve leaves for the next. It changes how fast an answer comes, never the answer."""

    lowered: Lowered | None = None
    solved: _Solved | None = None
    responder: Responder | None = None

    def __reduce__(self) -> tuple[object, ...]:
        """A copy is lowered afresh: its features are looked up by keys that another process makes differently."""
        return _Memory, (None, self.solved)


class BaseProblem(Frozen, ABC):
    """All that a `Problem` and a `Joint` do with their declaration."""

    epsilon: float | None
    kl_budget: float | None
    _constraints: Constraints
    _penalties: Mapping[str, Penalty]
    _declaration: Declaration
    _memory: _Memory

    def __init__(
        self, declaration: Declaration, constraints: Constraints | None, penalties: Mapping[str, Penalty] | None
    ) -> None:
        self._set(_declaration=declaration, _memory=_Memory())  # first, since it pickles long sums without recursion
        self._set(_constraints=dict(constraints or {}), _penalties=dict(penalties or {}))

    @abstractmethod
    def replace(self, **changes: object) -> "BaseProblem": ...

    def _written(self) -> dict[str, object]:
        return {**self._constraints, **self._penalties}

    def _set_strength(self, epsilon: float | None, kl_budget: float | None) -> None:
        if (epsilon is None) == (kl_budget is None):
            raise ModelError("Give exactly one of epsilon= (0 for the linear programme) and kl_budget=.")
        for name, value in {"epsilon": epsilon, "kl_budget": kl_budget}.items():
            self._set(**{name: None if value is None else read_strength(value, name)})

    @property
    def constraints(self) -> dict[str, Constraint | Soft | Convex]:
        """The constraints as they were written, by name."""
        return dict(self._constraints)

    @property
    def penalties(self) -> dict[str, Penalty]:
        """The penalties as they were written, by name."""
        return dict(self._penalties)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The Parameters that the problem uses, by name."""
        return dict(self._declaration.parameters)

    @refusing_memory_errors("The solve")
    def solve(
        self,
        method: str = "dual",
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        warm_start: Solution | Mapping[str, Json] | bool | None = None,
        parameters: Overrides | None = None,
        progress: bool | Callable[[int, float], None] | None = None,
        solver: str | None = None,
        seed: int | np.random.Generator | None = None,
        batch_size: int | None = None,
    ) -> Solution:
        """Find the optimal plan. An option that a method cannot honour is refused.

        Parameters
        ----------
        method
            "dual" is the fast semi-Sinkhorn solver, "conic" the CVXPY primal, "gradient" the paper's Algorithm 1
            and "sampled" Monte Carlo. At `epsilon=0` "dual" finishes on a small core of cells, and
            "conic" is the linear programme over all of them.
        tol
            The most that `Solution.gap` and `Solution.violation` may be: by default 1e-8 for "dual", 1e-7 for
            "gradient", 1e-6 for "conic" and the linear programme, and 0.02 for "sampled" (0.05 with
            a `SampledChoice`).
        max_iter, time_limit
            Give up after this many iterations or seconds. An iteration of "sampled" is a whole, larger sample.
        warm_start
            A Solution or a signal to start from, True for this problem's last one, or False for none. By default the
            last one is used when a Parameter has changed since, except by "sampled".
        parameters
            Values for this solve only, by Parameter or by name.
        progress
            Whether to show a bar, or a function called with `(iteration, error)`. By default a long solve shows
            a bar on a terminal.
        solver
            The CVXPY solver for the conic method, in place of Clarabel (HiGHS for the linear programme).
        seed, batch_size
            For "sampled": the seed of its draws, 0 by default, and the rows in a mini-batch.

        Raises
        ------
        ModelError
            The declaration, its data or an option is at fault.
        InfeasibleError
            No plan meets the constraints.
        NotConvergedError
            The method stopped short of `tol`.
        """
        values = self._declaration.parameter_values(parameters)
        declaration = self._declaration
        sampling = {"seed": seed, "batch_size": batch_size}
        chosen = choose_method(method, declaration, self.epsilon, self.kl_budget, solver, **sampling)
        if chosen.name == "conic":
            _require_room_for_cones(declaration.with_values(values))
        options = Options(chosen.default_tol if tol is None else tol, max_iter, time_limit, None, seed, batch_size)
        has_rows = declaration.source.has_rows and declaration.choice.has_rows
        is_quick = (
            has_rows and chosen.name == "dual" and len(declaration.source) * len(declaration.choice) < QUICK_CELLS
        )
        with serial_blas(), reporting(progress, f"Solving ({chosen.name})", options.tol, is_quick) as report:
            limits = None
            lowering_seconds = 0.0
            if has_rows:
                lowered_before = self._memory.lowered
                limits = program_of(self, values=values).limits(values)
                declaration = limits.program.declaration
                if self._memory.lowered is not lowered_before:
                    lowering_seconds = time.perf_counter() - options.started
            else:
                declaration = declaration.with_values(values)
            start, state = self._start(warm_start, chosen, limits)
            if report is not None:
                options = replace(options, report=report)
            plan_at = None if self.epsilon else partial(_plan_at, self, values)
            is_warm = start is not None
            call = Call(
                declaration, values, chosen.name, self.epsilon, options, lowering_seconds, is_warm, self, plan_at
            )
            solution, answer = chosen.solve(call, limits, start, state)
        if not solution.stats.converged:
            raise not_converged(chosen.name, answer.failure, solution)
        self._memory.solved = _Solved(limits, answer)
        return solution

    @refusing_memory_errors("assign()")
    def assign(
        self,
        *,
        gap: float | None = None,
        time_limit: float | None = None,
        seed: int | np.random.Generator | None = None,
        parameters: Overrides | None = None,
        progress: bool | Callable[[int, float], None] | None = None,
        relax: bool = True,
    ) -> Assignment:
        """Give each row one choice at least cost, so that those choices themselves meet every constraint.

        Rows keep their weights and are not split. `epsilon` and `kl_budget` play no part. A small problem gets its
        optimum, and a large one the best of a fixed amount of search, with a proved bound.

        Parameters
        ----------
        gap
            Stop once the cost is proved to be within this share of the least possible, and search longer if it is not.
        time_limit
            Return the best found after this many seconds. All of it is used while `gap` is not reached, or no
            assignment is found.
        seed
            Of the search, 0 by default. A seed gives the same answer each time, unless `time_limit` cuts in.
        parameters
            As for `solve`.
        progress
            Whether to show a bar, or a function called with `(step, gap)`. The gap is infinite at first.
        relax
            Whether an `InfeasibleError` comes with a `relaxation`, which takes further searches.

        Raises
        ------
        ModelError
            The declaration or an option is at fault, or the problem has a Process or a sampler.
        InfeasibleError
            It is proved that no assignment exists.
        NotConvergedError
            None was found, but one may exist.

        Examples
        --------
        >>> x, y = mc.Source({"size": [4, 4, 3]}), mc.Choice({"day": [0, 1]})
        >>> first_day = mc.total(x["size"] * (y.day == 0))
        >>> problem = mc.Problem(x, y, cost=y.day * x["size"], constraints={"room": first_day <= 9}, epsilon=0)
        >>> assignment = problem.assign()
        >>> assignment.choice.tolist(), round(assignment.cost, 3), round(assignment.bound, 3)
        ([0, 0, 1], 1.0, 0.667)
        """
        from mcot_cvx.linear.assignment.solve import assign  # loads the certificate, which a solve does not need

        values = self._declaration.parameter_values(parameters)
        lowered = partial(program_of, self, "assign()", values)
        return assign(
            self._declaration,
            values,
            lowered,
            gap=gap,
            time_limit=time_limit,
            seed=seed,
            progress=progress,
            relax=relax,
        )

    @refusing_memory_errors("to_cvxpy()")
    def to_cvxpy(self, parameters: Overrides | None = None) -> "cp.Problem":
        """The primal as a `cvxpy.Problem` whose optimal value is this problem's.

        Its variable "kernel" holds each row's probabilities over its allowed cells, row after row.
        With a Chain, "flow" and "mass" take its place.

        Parameters
        ----------
        parameters
            As for `solve`.
        """

        self._declaration.require_rows("to_cvxpy()")
        values = self._declaration.parameter_values(parameters)
        _require_room_for_cones(self._declaration.with_values(values))
        limits = program_of(self, values=values).limits(values)
        from mcot_cvx.conic.primal import to_cvxpy  # loads CVXPY

        return to_cvxpy(limits, epsilon=self.epsilon, kl_budget=self.kl_budget)

    @refusing_memory_errors("tightest_bound()")
    def tightest_bound(self, name: str, parameters: Overrides | None = None) -> Any:
        """The tightest bound that the named inequality can have while all other constraints hold.

        All of its members move by the same amount. The result is a float if they share one bound, as in
        `load <= 450`, and a labelled Series otherwise.

        Parameters
        ----------
        name
            Of an inequality in `constraints`.
        parameters
            As for `solve`.
        """
        from mcot_cvx.linear.feasibility.tightest import tightest_bound  # loads HiGHS

        values = self._declaration.parameter_values(parameters)
        limits = program_of(self, "tightest_bound()", values).limits(values)
        return tightest_bound(limits, name, self._written(), values, self.kl_budget)

    def _start(
        self, warm_start: Solution | Mapping[str, Json] | bool | None, method: Method, limits: Limits | None
    ) -> tuple[Array | None, object]:
        """The multipliers to start from, and the state that the last solve left if it is for the same program."""
        if not isinstance(warm_start, Solution | Mapping | bool | None):
            raise ModelError(
                f"warm_start must be a Solution, a signal, True or False, not {type(warm_start).__name__}."
            )
        if method.name == "conic":
            if warm_start:
                raise ModelError("The conic method cannot use warm_start; leave it out.")
            return None, None
        last = self._memory.solved
        state = None
        has_changed = False
        if last is not None and last.limits is not None and limits is not None:
            is_same_program = last.limits.program is limits.program
            state = last.answer.state if is_same_program else None
            has_changed = not (is_same_program and np.array_equal(last.limits.bounds, limits.bounds))
        if isinstance(warm_start, Solution | Mapping):
            earlier = record_of(warm_start) if isinstance(warm_start, Solution) else read_signal(warm_start)
            return warm_multipliers(earlier, self._declaration, limits, self.epsilon), state
        if warm_start is None:
            warm_start = has_changed and method.name != "sampled"  # whose seed alone decides
        if warm_start and last is not None:
            return last.answer.multipliers, state
        return None, None


class Problem(BaseProblem):
    """Move a population at least cost so that chosen moments of it obey constraints.

    With the source's weights `w` scaled to sum to 1, find the row-stochastic kernel `T` that minimises

        sum_i w_i sum_j T_ij (cost_ij + epsilon * log(T_ij / q_ij)) + penalties

    subject to the constraints. The reference `q` is the choice's weight × `reference` × `allowed`, scaled to
    sum to 1 in each row.

    Parameters
    ----------
    x, y
        The Source and the Choice.
    cost
        An expression, a number or a rows × choices array. `+inf` forbids a cell without changing `q`.
    constraints
        Names mapped to comparisons of moments, `Soft` constraints or `Convex` sets.
    epsilon
        The weight of the divergence. 0 gives the linear programme.
    kl_budget
        In place of `epsilon`: minimise the cost alone, with the divergence at most this.
    allowed
        A condition that every agent's choice must meet.
    reference
        Weights, up to scale in each row, for the choices that the divergence favours.
    penalties
        Names mapped to `Penalty` terms.

    Examples
    --------
    >>> grid = np.linspace(0, 1, 100)
    >>> x, y = mc.Source({"p": grid}), mc.Choice({"p": grid})
    >>> problem = mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"mean": mc.E(y.p) == 0.25}, epsilon=0.01)
    >>> solution = problem.solve()
    >>> round(solution.value, 6), round(solution.duals["mean"], 4)
    (0.091894, 0.6192)
    """

    x: Source
    y: Choice
    cost: Expr
    allowed: Expr | None
    reference: Expr | None

    def __init__(
        self,
        x: Source,
        y: Choice,
        *,
        cost: Operand,
        constraints: Constraints | None = None,
        epsilon: float | None = None,
        kl_budget: float | None = None,
        allowed: Operand | None = None,
        reference: Operand | None = None,
        penalties: Mapping[str, Penalty] | None = None,
    ) -> None:
        self._set_strength(epsilon, kl_budget)
        declaration = declare(x, y, cost, allowed, reference, constraints, penalties)
        super().__init__(declaration, constraints, penalties)
        self._set(x=x, y=y, cost=declaration.cost, allowed=declaration.allowed, reference=declaration.reference)

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with other arguments.

        Parameters
        ----------
        **changes
            Keyword arguments of `Problem`. A new `epsilon` or `kl_budget` alone is not lowered again.
        """
        strength = {name: changes.pop(name, None) for name in ("epsilon", "kl_budget")}
        if strength["epsilon"] is None and strength["kl_budget"] is None:
            strength = {"epsilon": self.epsilon, "kl_budget": self.kl_budget}
        if not changes:
            twin = copy(self)
            twin._set_strength(**strength)
            return twin
        kept: dict[str, Any] = {
            "cost": self.cost,
            "allowed": self.allowed,
            "reference": self.reference,
            "constraints": self._constraints,
            "penalties": self._penalties,
        }
        if unknown := set(changes) - set(kept):
            raise ModelError(f"replace() takes {[*kept, *strength]}, not {sorted(unknown)}.")
        return Problem(self.x, self.y, **(kept | changes), **strength)

    @refusing_memory_errors("respond()")
    def respond(self, signal: SignalLike, parameters: Overrides | None = None) -> Any:
        """The kernel of this problem's own rows at a broadcast signal, with no solve.

        It is what `Solution.policy` would give for these rows. Constraints and penalties are matched by name and
        label. Their bounds and the rows' weights play no part, and the rows may have only some of the groups of `by=`.

        Parameters
        ----------
        signal
            What `Solution.signal` returned, or its JSON.
        parameters
            As for `solve`. A signal carries no Parameter's value.

        Raises
        ------
        ModelError
            The signal is damaged, or its names, labels or epsilon are not this problem's.
        """
        received = read_signal(signal)
        self._declaration.require_rows("respond()", "Declare the device's own rows and choices.")
        values = self._declaration.parameter_values(parameters)
        responder = self._memory.responder
        if responder is None or not responder.is_for(values):
            responder = Responder(self._declaration, values)
            self._memory.responder = responder
        return responder.policy(received, self.epsilon)

    def __repr__(self) -> str:
        strength = f"epsilon = {self.epsilon:g}" if self.kl_budget is None else f"KL at most {self.kl_budget:g}"
        parts: list[tuple[str, object]] = [
            ("minimise", self.cost),
            ("allowed", self.allowed),
            ("reference", self.reference),
        ]
        parts += [(f"{name}:", entry) for name, entry in (self.constraints | self.penalties).items()]
        lines = [f"  {name} {part}" for name, part in parts if part is not None]
        size = f"{self._declaration.source.size_text} × {self._declaration.choice.size_text}"
        return "\n".join([f"Problem: {size}, {strength}", *lines])

    def _repr_html_(self) -> str:
        return problem_html(repr(self).partition("\n")[0], self._declaration, self.constraints | self.penalties)


def written(problem: BaseProblem) -> dict[str, object]:
    """Each requirement of its declaration as it was written, by name."""
    return problem._written()


def _require_room_for_cones(declaration: Declaration) -> None:
    from mcot_cvx.conic.transport import require_room  # loads SciPy's special functions

    require_room(declaration)


def declaration_of(problem: BaseProblem) -> Declaration:
    return problem._declaration


def program_of(problem: BaseProblem, use: str = "this use of it", values: Values | None = None) -> Program:
    """The problem, lowered on first use and then as far as a changed Parameter requires."""
    declaration = problem._declaration
    lowered = problem._memory.lowered
    declaration.require_rows(use)
    values = declaration.parameter_values() if values is None else values
    with serial_blas():
        lowered = Lowered.of(declaration, values) if lowered is None else lowered.at(values)
        if lowered is not problem._memory.lowered:
            require_denominators(lowered.program.declaration)
    problem._memory.lowered = lowered
    return lowered.program


def problem_of(solution: Solution) -> BaseProblem | None:
    """For analysis and plots, which need the constraints as they were written."""
    problem = record_of(solution).problem
    return problem if isinstance(problem, BaseProblem) else None


def _plan_at(problem: BaseProblem, parameters: Values, epsilon: float) -> Plan:
    return record_of(problem.replace(epsilon=epsilon).solve(parameters=parameters, warm_start=False)).plan
