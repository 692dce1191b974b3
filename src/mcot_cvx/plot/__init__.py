"""Pictures of solutions. Each function draws on `ax`, or on a new pyplot figure, and returns the Axes."""

from mcot_cvx.plot.bounds import moments
from mcot_cvx.plot.curves import convergence, sweep
from mcot_cvx.plot.plans import plan

__all__ = ["convergence", "moments", "plan", "sweep"]
