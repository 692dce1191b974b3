"""Sums over a policy, from the declaration alone. A Chain is checked as a law of paths, and not as a Process."""

from typing import Any

from mcot_cvx.certificate.sums import Space
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.spaces.trajectories.certificate.chains import ChainSpace
from mcot_cvx.spaces.trajectories.certificate.processes import ProcessSpace
from mcot_cvx.spaces.trajectories.tables import ProcessTable


def space_of(declaration: Declaration) -> Space[Any]:
    if isinstance(declaration.choice, ProcessTable):
        return ProcessSpace(declaration)
    return ChainSpace(declaration)
