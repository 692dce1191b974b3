"""Several moments as one family."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any

from mcot_cvx.errors import ModelError
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.moments import Moment


def stack(moments: Sequence[Moment] | Mapping[Any, Moment], name: str = "member") -> Moment:
    """One family whose last index, `name`, runs over the given moments: by key for a mapping, else by position.

    The moments must all have the same indexes, or none.
    """
    labelled = dict(moments.items() if isinstance(moments, Mapping) else enumerate(moments))
    if not labelled or not all(isinstance(moment, Moment) for moment in labelled.values()):
        raise ModelError(f"stack() takes moments, made with E() or total(), not `{moments}`.")
    if len({tuple(index.key for index in moment.indexes) for moment in labelled.values()}) > 1:
        raise ModelError(f"stack() needs moments with the same indexes, which these lack: `{moments}`.")
    index = Index(name, list(labelled))
    return reduce(add, (moment * (index == label) for label, moment in labelled.items()))
