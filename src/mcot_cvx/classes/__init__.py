"""Ready-made classes of moment constraints, each a few lines on the public API.

Every function returns one constraint, to go under a name of your choice:
`constraints={"tail": classes.chance(y.p > 0.9, at_most=0.01)}`. All are linear, and so can be made `Soft`, except
`covariance`, `mmd`, `predictive_parity` and `tracking` in the 1- or 2-norm.
"""

from mcot_cvx.classes.distributions import (
    chance,
    cvar_at_least,
    cvar_at_most,
    dominance,
    histogram,
    marginal,
    mmd,
    quantile,
)
from mcot_cvx.classes.means import (
    cap,
    covariance,
    equalised_odds,
    martingale,
    martingale_path,
    mean,
    mean_and_covariance,
    parity,
    predictive_parity,
    ramp,
    raw_moments,
    tracking,
)

__all__ = [
    "cap",
    "chance",
    "covariance",
    "cvar_at_least",
    "cvar_at_most",
    "dominance",
    "equalised_odds",
    "histogram",
    "marginal",
    "martingale",
    "martingale_path",
    "mean",
    "mean_and_covariance",
    "mmd",
    "parity",
    "predictive_parity",
    "quantile",
    "ramp",
    "raw_moments",
    "tracking",
]
