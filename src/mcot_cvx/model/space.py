"""The one seam between the layers and the kinds of choice.

A kind of choice is a folder of `mcot_cvx.spaces`, which its `Table` names in `space`. For each layer the folder has
a module whose `PART` implements that layer's interface:

=============  ===============================
`lowering`     `lowering.chunk.Recipe`
`dual`         `dual.gibbs.Gibbs`
`network`      `lowering.network.ChunkNetwork`
`results`      `results.plan.Plan`
`certificate`  `verification.sums.Space`
=============  ===============================

A part is imported when its layer first asks for it. The conic compiler and the exact linear programme
both read the network.
"""

from functools import cache
from importlib import import_module
from typing import Any, Literal

Layer = Literal["lowering", "dual", "network", "results", "certificate"]


@cache
def part(space: str, layer: Layer) -> Any:
    """The class that serves a layer for this kind of choice."""
    return import_module(f"mcot_cvx.spaces.{space}.{layer}").PART
