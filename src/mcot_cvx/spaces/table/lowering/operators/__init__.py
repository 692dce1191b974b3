"""Feature blocks as linear operators over a chunk's cells.

With `F` the cells × features matrix, a solver needs `F @ z`, `F.T @ mass` and a covariance. Each operator
gives them without storing `F`. `mass` is the plan on the chunk's cells, so each row's sums to its weight `w_i`, and

    covariance = F' diag(mass) F - Σ_i s_i s_i' / w_i,    where s_i is row i's share of F' mass.
"""

from mcot_cvx.spaces.table.lowering.operators.base import GeneralOperator, Operator, ProductOperator, RunningOperator
from mcot_cvx.spaces.table.lowering.operators.choice import (
    ChoiceOperator,
    MarginalOperator,
    MatrixOperator,
    ThresholdOperator,
)
from mcot_cvx.spaces.table.lowering.operators.covariance import cross_covariance, joint_covariance, paired_blocks
from mcot_cvx.spaces.table.lowering.operators.grouped import FeatureGroups, GroupedOperator, OneHotOperator
from mcot_cvx.spaces.table.lowering.operators.marginals import MarginalsOperator
from mcot_cvx.spaces.table.lowering.operators.matrices import dense, one_per_cell
from mcot_cvx.spaces.table.lowering.operators.tall import TallOperator
from mcot_cvx.spaces.table.lowering.operators.windows import WindowOperator

__all__ = [
    "ChoiceOperator",
    "FeatureGroups",
    "GeneralOperator",
    "GroupedOperator",
    "MarginalOperator",
    "MarginalsOperator",
    "MatrixOperator",
    "OneHotOperator",
    "Operator",
    "ProductOperator",
    "RunningOperator",
    "TallOperator",
    "ThresholdOperator",
    "WindowOperator",
    "cross_covariance",
    "dense",
    "joint_covariance",
    "one_per_cell",
    "paired_blocks",
]
