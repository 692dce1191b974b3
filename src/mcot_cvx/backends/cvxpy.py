"""All that the package assumes of CVXPY beyond its documented interface.

`tests/backends/test_cvxpy.py` tests each assumption, and `pyproject.toml` admits only the versions that pass.
Importing this module imports CVXPY.
"""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from numpy.typing import NDArray
from scipy import sparse

from mcot_cvx.backends.clarabel import Cone, ConeData
from mcot_cvx.backends.quiet import quiet

__all__ = ["AddExpression", "DivExpression", "Elementwise", "MulExpression", "NegExpression", "Sum"]

Vector = NDArray[np.float64]
Node: TypeAlias = cp.Expression | cp.Constraint

Huber: type = type(cp.huber(0.0))  # `cp.huber` is a class in some versions and a function in others

# By name, because versions differ in which of them exist.
_REARRANGING = frozenset(
    {"index", "special_index", "reshape", "transpose", "Promote", "broadcast_to", "conj"}
    | {"Hstack", "Vstack", "Concatenate"}
)


def is_rearranging(atom: cp.Expression) -> bool:
    """Whether the atom only moves the entries of its arguments about."""
    return type(atom).__name__ in _REARRANGING


def nodes_of(root: Node) -> list[Node]:
    """An expression or a constraint, and all that is below it."""
    nodes = [root]
    for node in nodes:
        for argument in node.args:
            nodes += argument if isinstance(argument, list) else [argument]
    return nodes


def domain_of(expression: cp.Expression) -> list[cp.Constraint]:
    """The constraints under which it is finite. `expression.domain` fails on an indicator, where it is a method."""
    if isinstance(expression, cp.transforms.indicator):
        return list(expression.args)
    if not any(isinstance(node, cp.transforms.indicator) for node in nodes_of(expression)):
        return expression.domain
    return expression._domain() + [rule for argument in expression.args for rule in domain_of(argument)]


def hides_variables(root: Node) -> bool:
    """Whether an atom keeps an expression outside its arguments, as `cp.perspective` does. No copy reaches that."""
    data = [entry for node in nodes_of(root) for entry in (getattr(node, "f", None), *(node.get_data() or ()))]
    return any(isinstance(entry, cp.Expression) and entry.variables() for entry in data)


def substituted(root: Node, leaves: dict[int, cp.Expression]) -> Node:
    """A copy in which each leaf whose `id()` is a key is replaced. CVXPY takes a copied constraint for a new one."""
    twin = root.tree_copy(leaves)
    for node in nodes_of(twin):
        if isinstance(node, cp.Constraint):
            node.constr_id = new_id()
    return twin


def new_id() -> int:
    """CVXPY tells variables and constraints apart by numbers from one counter."""
    return cp.Variable().id


def reserve_ids(below: int) -> None:
    """Never hand out a number that an object unpickled from another process may have."""
    ID_COUNTER.count = max(ID_COUNTER.count, below)


def canonical(objective: cp.Expression, constraints: list[cp.Constraint], first: cp.Variable) -> ConeData:
    """The cone programme, as Clarabel takes it, with the entries of the vector `first` at the start of `x`.

    It is compiled for SCS, for which CVXPY splits power cones into three-dimensional ones. At tight tolerances Clarabel
    panics on longer ones. Inequalities with an infinite bound are left out.
    """
    with quiet(), np.errstate(all="ignore"):  # CVXPY's advice on speed is for whoever wrote the functions
        # SCS wants a constraint, and this one also keeps `first` among the variables.
        problem = cp.Problem(cp.Minimize(objective), [*constraints, cp.sum(first) <= np.inf])
        data, _, inverse = problem.get_problem_data(cp.SCS, ignore_dpp=True, solver_opts={})
    size = len(data["c"])
    dims = data["dims"]
    columns = np.roll(np.arange(size), -data["param_prob"].var_id_to_col[first.id])
    inequalities = np.arange(dims.zero, dims.zero + dims.nonneg)
    unbounded = inequalities[data["b"][inequalities] == np.inf]
    rows = np.delete(_rows_for_clarabel(dims, len(data["b"])), unbounded)
    return ConeData(
        quadratic=sparse.csr_array(data.get("P", (size, size)))[columns][:, columns],
        linear=data["c"][columns],
        constant=float(inverse[-1]["offset"]),
        matrix=sparse.csr_array(data["A"])[rows][:, columns],
        offsets=data["b"][rows],
        cones=_cones_of(dims, dropped=len(unbounded)),
    )


def _cones_of(dims: SimpleNamespace, dropped: int = 0) -> list[Cone]:
    """The cones in the order of CVXPY's rows, with `dropped` fewer inequalities. None is empty."""
    linear = [Cone("zero", dims.zero), Cone("nonneg", dims.nonneg - dropped)]
    cones = [cone for cone in linear if cone.size]
    cones += [Cone("soc", length) for length in dims.soc]
    cones += [Cone("psd", order * (order + 1) // 2) for order in dims.psd]
    cones += [Cone("exp", 3)] * dims.exp
    cones += [Cone("power", 3, (power, 1 - power)) for power in dims.p3d]
    return cones


def _rows_for_clarabel(dims: SimpleNamespace, count: int) -> NDArray[np.intp]:
    """SCS lists the upper triangle of a symmetric matrix by rows, and Clarabel by columns."""
    rows = np.arange(count)
    start = dims.zero + dims.nonneg + sum(dims.soc)
    for order in dims.psd:
        by_columns = np.lexsort(np.triu_indices(order))
        rows[start : start + len(by_columns)] = start + by_columns
        start += len(by_columns)
    return rows


class _LinearWithBounds(CLARABEL):
    """Has CVXPY lay a problem out as for Clarabel, with linear constraints only and with bounds on the variables."""

    BOUNDED_VARIABLES = True
    SUPPORTED_CONSTRAINTS = (cp.Zero, cp.NonNeg)

    def name(self) -> str:
        return "MATRICES_FOR_HIGHS"


@dataclass(frozen=True, eq=False)
class Compiled:
    """A problem compiled for a solver that we call ourselves, since CVXPY discards the iterate of a failed solve."""

    data: ConeData
    lower: Vector | float  # bounds on `x`, which only HiGHS is given
    upper: Vector | float
    _problem: cp.Problem
    _chain: "cp.reductions.chain.Chain"
    _inverse: list[object]

    @classmethod
    def of(cls, problem: cp.Problem, solver: str) -> "Compiled":
        """`solver` is "CLARABEL" or "HIGHS". Raises `cp.SolverError` if it cannot take the problem's cones."""
        target = _LinearWithBounds() if solver == "HIGHS" else solver
        raw, chain, inverse = problem.get_problem_data(target, ignore_dpp=True, solver_opts={})
        size = len(raw["c"])
        quadratic = sparse.csr_array(raw.get("P", (size, size)))
        data = ConeData(quadratic, raw["c"], 0.0, raw["A"], raw["b"], _cones_of(raw["dims"]))
        lower = -np.inf if raw.get("lower_bounds") is None else raw["lower_bounds"]
        upper = np.inf if raw.get("upper_bounds") is None else raw["upper_bounds"]
        return cls(data, lower, upper, problem, chain, inverse)

    def unpack(self, x: Vector, multipliers: Vector) -> bool:
        """Give the problem's variables and constraints this iterate, if it is finite."""
        iterate = SimpleNamespace(status="Solved", x=x, z=multipliers, obj_val=0.0, iterations=0, solve_time=0.0)
        return unpack(self._problem, self._chain.invert(iterate, self._inverse))


def unpack(problem: cp.Problem, solution: "cp.reductions.Solution") -> bool:
    """Give the problem a solver's primal and dual point, if it has both and they are finite."""
    if not (solution.primal_vars and solution.dual_vars):
        return False
    if not all(np.isfinite(value).all() for value in (*solution.primal_vars.values(), *solution.dual_vars.values())):
        return False
    problem.unpack(solution)
    return True
