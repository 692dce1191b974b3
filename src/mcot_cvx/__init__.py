"""Moment constrained optimal transport for control: declare a problem once, solve it two ways, verify it."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from mcot_cvx.config import settings
from mcot_cvx.errors import InfeasibleError, McotError, ModelError, NotConvergedError, TooLargeError
from mcot_cvx.model.constraints import Convex, Penalty, Soft
from mcot_cvx.model.expressions import Expr, Index, where
from mcot_cvx.model.functions import apply, array, matrix, sqdist, window
from mcot_cvx.model.moments import Constraint, E, Moment, stack, total
from mcot_cvx.model.pairs import Pairs
from mcot_cvx.model.parameters import Parameter
from mcot_cvx.model.populations import Choice, Source
from mcot_cvx.sampled.model import SampledChoice, SampledSource
from mcot_cvx.spaces.trajectories.model import Chain, Process, after

if TYPE_CHECKING:
    from mcot_cvx.analysis import sampling_error, sensitivity, sweep
    from mcot_cvx.joint import Joint
    from mcot_cvx.problem import Problem
    from mcot_cvx.results.assignment import Assignment
    from mcot_cvx.results.solution import Solution, Stats
    from mcot_cvx.verification import Report, gaussian_closed_form, verify

__version__ = "0.1.0"

__all__ = [
    "Assignment",
    "Chain",
    "Choice",
    "Constraint",
    "Convex",
    "E",
    "Expr",
    "Index",
    "InfeasibleError",
    "Joint",
    "McotError",
    "ModelError",
    "Moment",
    "NotConvergedError",
    "Pairs",
    "Parameter",
    "Penalty",
    "Problem",
    "Process",
    "Report",
    "SampledChoice",
    "SampledSource",
    "Soft",
    "Solution",
    "Source",
    "Stats",
    "TooLargeError",
    "after",
    "apply",
    "array",
    "gaussian_closed_form",
    "matrix",
    "sampling_error",
    "sensitivity",
    "settings",
    "sqdist",
    "stack",
    "sweep",
    "total",
    "verify",
    "where",
    "window",
]

_SUBPACKAGES = ("classes", "ev", "plot", "testing")


def _imported_on_use(name: str) -> object:
    """The solvers load Numba and SciPy, which `import mcot_cvx` should not wait for."""
    if name == "Problem":
        from mcot_cvx.problem import Problem

        return Problem
    if name == "Joint":
        from mcot_cvx.joint import Joint

        return Joint
    if name == "Solution":
        from mcot_cvx.results.solution import Solution

        return Solution
    if name == "Stats":
        from mcot_cvx.results.solution import Stats

        return Stats
    if name == "Assignment":
        from mcot_cvx.results.assignment import Assignment

        return Assignment
    if name in ("sampling_error", "sensitivity", "sweep"):
        import mcot_cvx.analysis as analysis

        return getattr(analysis, name)
    if name in ("Report", "gaussian_closed_form", "verify"):
        import mcot_cvx.verification as verification

        return getattr(verification, name)
    raise AttributeError(f"module 'mcot_cvx' has no attribute {name!r}")


def __getattr__(name: str) -> ModuleType:
    """To a type checker, which sees the imports under TYPE_CHECKING, only the subpackages are left."""
    if name in _SUBPACKAGES or name == "torch":  # which `dir` leaves out, or listing the members would load PyTorch
        return import_module(f"mcot_cvx.{name}")
    globals()[name] = _imported_on_use(name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
