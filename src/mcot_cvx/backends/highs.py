"""Linear and integer programmes by HiGHS, which the package reaches through this module alone.

Each run has a thread of its own. HiGHS keeps its pool of workers per calling thread, so no pool outlives a run for a
forked child to wait on; and the caller stays in Python, where Ctrl-C can reach it.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from mcot_cvx.backends.interruptible import run_interruptibly

Vector = NDArray[np.float64]
Matrix: TypeAlias = sparse.sparray | Vector
Setting = bool | int | float | str
Status = Literal["optimal", "infeasible", "unbounded", "infeasible_or_unbounded", "limit", "failed"]

_STATUSES: dict[str, Status] = {
    "kOptimal": "optimal",
    "kModelEmpty": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "infeasible_or_unbounded",
    **dict.fromkeys(["kTimeLimit", "kIterationLimit", "kSolutionLimit", "kInterrupt"], "limit"),
    **dict.fromkeys(["kObjectiveBound", "kObjectiveTarget"], "limit"),
}
_INTERRUPTS = ("kCallbackSimplexInterrupt", "kCallbackIpmInterrupt", "kCallbackMipInterrupt")
_MOST_ITERATIONS = 2**31 - 1  # HiGHS counts in 32 bits
_ALGORITHMS = ("simplex", "ipm", "qp")  # each has its own limit on iterations, and its own count


@dataclass(frozen=True, eq=False)
class Result:
    """What one run found.

    Attributes
    ----------
    status
        "limit" stands for any limit on time, iterations, nodes or the objective.
    x
        The last point of a linear programme, which only "optimal" makes feasible, or the best feasible point of an
        integer one. None if there is none.
    multipliers
        Per row, such that `cost + matrix.T @ multipliers` is the reduced cost: positive where the upper bound binds,
        as in CVXPY. None if there are none, as for an integer programme.
    value
        The cost of `x`, or infinity.
    """

    status: Status
    x: Vector | None
    multipliers: Vector | None
    value: float
    iterations: int


class LinearProgram:
    """Minimise `cost @ x` with `row_lower <= matrix @ x <= row_upper` and `lower <= x <= upper`.

    It may be changed and solved again, and then starts from its last basis. Use each instance in one thread at a time.

    Parameters
    ----------
    cost, matrix, row_lower, row_upper, lower, upper
        Bounds may be scalars or infinite. The matrix is sparse or dense.
    integer
        Marks the columns that must be whole numbers.
    **settings
        HiGHS's own options, by its names.
    """

    def __init__(
        self,
        cost: ArrayLike,
        matrix: Matrix,
        row_lower: ArrayLike,
        row_upper: ArrayLike,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        integer: ArrayLike = False,
        **settings: Setting,
    ) -> None:
        self._highs = highspy.Highs()
        self._highs.setCallback(_interrupt, None)
        self.configure(**{"output_flag": False, "threads": 1, **settings})
        self.add_rows(sparse.csr_array((matrix.shape[0], 0)), row_lower, row_upper)
        count = matrix.shape[1]
        entries = _entries(sparse.csc_array(matrix))
        _require(self._highs.addCols(count, *_vectors(count, cost, lower, upper), *entries), "these columns")
        whole = np.flatnonzero(np.broadcast_to(integer, count))
        self._is_integer = bool(len(whole))
        if self._is_integer:
            self._highs.changeColsIntegrality(len(whole), whole.astype(np.int32), np.ones(len(whole), np.uint8))

    def configure(self, **settings: Setting) -> None:
        """Set HiGHS's own options, for all later runs."""
        for name, value in settings.items():
            _require(self._highs.setOptionValue(name, value), f"the option {name}={value!r}")

    def add_rows(self, matrix: Matrix, lower: ArrayLike, upper: ArrayLike) -> None:
        """Append constraints, with their entries in all the columns so far."""
        count = matrix.shape[0]
        entries = _entries(sparse.csr_array(matrix))
        _require(self._highs.addRows(count, *_vectors(count, lower, upper), *entries), "these rows")

    def set_bounds(self, row_lower: ArrayLike, row_upper: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        """Replace the bounds of all rows and all columns."""
        rows = np.arange(self._highs.getNumRow(), dtype=np.int32)
        columns = np.arange(self._highs.getNumCol(), dtype=np.int32)
        row_bounds = _vectors(len(rows), row_lower, row_upper)
        _require(self._highs.changeRowsBounds(len(rows), rows, *row_bounds), "these bounds")
        column_bounds = _vectors(len(columns), lower, upper)
        _require(self._highs.changeColsBounds(len(columns), columns, *column_bounds), "these bounds")

    def ray(self) -> Vector | None:
        """After "infeasible" without presolve: Farkas multipliers of the rows, signed as `Result.multipliers`."""
        if not self._highs.getDualRayExist()[1]:
            return None
        return -np.array(self._highs.getDualRay()[2])

    def start_from(self, values: ArrayLike) -> None:
        """Offer a point to start from. An integer programme may be given only its first columns, and completes it."""
        count = np.size(values)
        columns = np.arange(np.size(values), dtype=np.int32)
        _require(self._highs.setSolution(count, columns, *_vectors(count, values)), "these values")

    def set_quadratic(self, hessian: Matrix) -> None:
        """Add `x @ hessian @ x / 2` to the cost. The matrix is symmetric and positive semidefinite."""
        count, *entries = _entries(sparse.tril(sparse.coo_array(hessian), format="csc"))
        form = int(highspy.HessianFormat.kTriangular)
        _require(self._highs.passHessian(hessian.shape[0], count, form, *entries), "this Hessian")

    def set_basis(self, columns: ArrayLike, rows: ArrayLike) -> None:
        """Start from a basis: each column and row is 0 at its lower bound, 1 if basic, 2 at its upper bound.

        HiGHS repairs one that is singular or has the wrong count.
        """
        basis = highspy.HighsBasis()
        statuses = sorted(highspy.HighsBasisStatus.__members__.values(), key=int)
        basis.col_status = [statuses[code] for code in np.ravel(columns).tolist()]
        basis.row_status = [statuses[code] for code in np.ravel(rows).tolist()]
        basis.alien = basis.valid = True
        _require(self._highs.setBasis(basis), "this basis")

    def solve(self, seconds: float = np.inf, max_iter: int | None = None) -> Result:
        """Run for at most this time, and this many iterations."""
        iterations = _MOST_ITERATIONS if max_iter is None else int(np.clip(max_iter, 0, _MOST_ITERATIONS))
        # For a linear programme HiGHS's clock runs on from one run to the next.
        spent = 0.0 if self._is_integer else self._highs.getRunTime()
        limits = {f"{algorithm}_iteration_limit": iterations for algorithm in _ALGORITHMS}
        self.configure(time_limit=spent + max(float(seconds), 0.0), **limits)
        self._run()
        return self._result()

    def _run(self) -> None:
        highs = self._highs
        callbacks = [getattr(highspy.cb.HighsCallbackType, name) for name in _INTERRUPTS]

        def work() -> None:
            highs.run()
            highs.resetGlobalScheduler(True)

        def stop() -> None:
            # Only now, since a callback at every iteration would queue for the interpreter's lock each time.
            for callback in callbacks:
                highs.startCallback(callback)

        for callback in callbacks:
            highs.stopCallback(callback)
        run_interruptibly(work, stop)

    def _result(self) -> Result:
        info = self._highs.getInfo()
        solution = self._highs.getSolution()
        status = _STATUSES.get(self._highs.getModelStatus().name, "failed")
        is_feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
        has_point = is_feasible if self._is_integer else solution.value_valid
        x = np.array(solution.col_value) if has_point else None
        multipliers = -np.array(solution.row_dual) if solution.dual_valid and not self._is_integer else None
        value = np.inf if x is None else info.objective_function_value
        counts = [getattr(info, f"{algorithm}_iteration_count") for algorithm in (*_ALGORITHMS, "crossover")]
        iterations = sum(max(count, 0) for count in counts)
        return Result(status, x, multipliers, value, iterations)


def _interrupt(_kind: int, _message: str, _progress: object, reply: "highspy.cb.HighsCallbackInput", _: object) -> None:
    reply.user_interrupt = True


def _require(status: "highspy.HighsStatus", what: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise ValueError(f"HiGHS refused {what}.")


def _vectors(count: int, *values: ArrayLike) -> list[Vector]:
    vectors = [np.array(np.broadcast_to(each, count), dtype=float) for each in values]
    if any(np.isnan(vector).any() for vector in vectors):
        raise ValueError("A cost or a bound of a linear programme is NaN.")
    return vectors


def _entries(matrix: sparse.csr_array | sparse.csc_array) -> tuple[int, NDArray[np.int32], NDArray[np.int32], Vector]:
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        raise ValueError("The matrix of a linear programme is not finite.")
    return matrix.nnz, matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data.astype(float)
