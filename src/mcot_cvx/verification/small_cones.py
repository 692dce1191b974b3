"""Solving a small cone programme to ten digits, whatever units its rules were written in."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from mcot_cvx.model.data import Array

_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")


def minimum(objective: Any, rules: list[Any], step: Any) -> tuple[float, Array]:
    """The least value and the `step` that has it. Both are NaN if Clarabel cannot settle it, which fails a check."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # CVXPY's advice on speed, to whoever wrote the rules
        problem = cp.Problem(cp.Minimize(objective + np.zeros(step.size) @ step), rules)
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
        balanced = _balanced(data, data["param_prob"].var_id_to_col[step.id], step.size)
        for least_accuracy, fraction in ((1e-9, 0.99), (1e-9, 0.8), (1e-7, 0.9)):
            options = dict.fromkeys(_TOLERANCES, 1e-10) | {f"reduced_{n}": least_accuracy for n in _TOLERANCES}
            for form in (balanced, data):
                raw = chain.solve_via_data(problem, form, solver_opts=options | {"max_step_fraction": fraction})
                if str(raw.status) in ("Solved", "AlmostSolved"):
                    solution = chain.invert(raw, inverse)
                    return float(solution.opt_val), np.ravel(solution.primal_vars[step.id])
                if str(raw.status) == "PrimalInfeasible" and form is balanced:
                    break  # a solver's absolute tolerance could hide this in the user's units
    return np.nan, np.full(step.size, np.nan)


def _balanced(data: dict[str, Any], first: int, count: int) -> dict[str, Any]:
    """Scale each cone, and each variable but the step, so that the coefficients are as near 1 as they can be.

    This is least squares on their logarithms (Curtis and Reid, 1972). A solver's tolerances are absolute, so
    a rule about quantities of 1e-12 would otherwise hold for anything.
    """
    matrix, dims = sparse.coo_array(data["A"]), data["dims"]
    matrix.eliminate_zeros()
    if not matrix.nnz:
        return data
    lengths = [1] * (dims.zero + dims.nonneg) + list(dims.soc) + [n * (n + 1) // 2 for n in dims.psd] + [3] * dims.exp
    cone = np.repeat(np.arange(len(lengths) + 1), [*lengths, matrix.shape[0] - sum(lengths)])
    is_free = (matrix.col < first) | (matrix.col >= first + count)
    entries, cones = np.arange(matrix.nnz), len(lengths) + 1
    places = np.r_[entries, entries[is_free]], np.r_[cone[matrix.row], cones + matrix.col[is_free]]
    incidence = sparse.csr_array((np.ones(len(places[0])), places), shape=(matrix.nnz, cones + matrix.shape[1]))
    factors = 2.0 ** np.round(lsqr(incidence, -np.log2(np.abs(matrix.data)))[0])
    rows, columns = sparse.diags_array(factors[cone]), sparse.diags_array(factors[cones:])
    scaled = {"A": sparse.csc_array(rows @ matrix @ columns), "b": rows @ data["b"], "c": columns @ data["c"]}
    if "P" in data:
        scaled["P"] = sparse.csc_array(columns @ data["P"] @ columns)
    return {**data, **scaled}
