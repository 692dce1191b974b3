"""The one seam between the layers and the kinds of choice.

A kind of choice is a folder of `mcot_cvx.spaces`, which its `Table` names in `space`. For each layer the folder has
a module whose `PART` implements that layer's interface:

=============  =============================
`lowering`     `lowering.chunk.Recipe`
`dual`         `dual.gibbs.Gibbs`
`conic`        `conic.transport.Transport`
`results`      `results.plan.Plan`
`certificate`  `verification.sums.Space`
=============  =============================

A part is imported when its layer first asks for it, so the dual never loads CVXPY.
"""

from functools import cache
from importlib import import_module
from typing import Any, Literal

Layer = Literal["lowering", "dual", "conic", "network", "results", "certificate"]


@cache
def part(space: str, layer: Layer) -> Any:
    """The class that serves a layer for this kind of choice."""
    return import_module(f"mcot_cvx.spaces.{space}.{layer}").PART
