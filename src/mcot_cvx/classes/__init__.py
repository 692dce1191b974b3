"""Ready-made classes of moment constraints, each a few lines on the public API.

Every function returns one constraint, to go under a name of your choice:
`constraints={"tail": classes.chance(y.p > 0.9, at_most=0.01)}`. All are linear, and so can be made `Soft`, except
`mmd` and `tracking` in the 1- or 2-norm.
"""

from mcot_cvx.classes.distributions import histogram, marginal, mmd
from mcot_cvx.classes.means import martingale, mean, mean_and_covariance, parity, raw_moments
from mcot_cvx.classes.signals import cap, ramp, tracking
from mcot_cvx.classes.tails import chance, cvar_at_least, cvar_at_most, dominance, quantile

__all__ = [
    "cap",
    "chance",
    "cvar_at_least",
    "cvar_at_most",
    "dominance",
    "histogram",
    "marginal",
    "martingale",
    "mean",
    "mean_and_covariance",
    "mmd",
    "parity",
    "quantile",
    "ramp",
    "raw_moments",
    "tracking",
]
