"""Questions about a solved problem: derivatives with respect to a bound, and sweeps."""

from mcot_cvx.analysis.derivatives import sensitivity
from mcot_cvx.analysis.sweeps import sweep

__all__ = ["sensitivity", "sweep"]
