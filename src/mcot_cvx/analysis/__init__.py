"""Questions about a solved problem: derivatives with respect to a bound, sweeps, and sampling errors."""

from mcot_cvx.analysis.derivatives import sensitivity
from mcot_cvx.analysis.sampling import sampling_error
from mcot_cvx.analysis.sweeps import sweep

__all__ = ["sampling_error", "sensitivity", "sweep"]
