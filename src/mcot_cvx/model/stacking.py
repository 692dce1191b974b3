"""Several moments as one family."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.moments import Moment, Pending, Stacked
from mcot_cvx.model.table import Table


def stack(moments: Sequence[Moment] | Mapping[Any, Moment] | pd.Series, name: str = "member") -> Moment:
    """Several moments as one family.

    Parameters
    ----------
    moments
        A list, or a mapping from labels. They must all have the same indexes, or none.
    name
        Of the new last index, which runs over them.
    """
    labelled = dict(moments.items() if isinstance(moments, Mapping | pd.Series) else enumerate(moments))
    if not labelled or not all(isinstance(moment, Moment) for moment in labelled.values()):
        raise ModelError(f"stack() takes moments, made with E() or total(), not `{moments}`.")
    index = Index(name, list(labelled))
    if any(isinstance(moment, Pending) for moment in labelled.values()):
        return Pending(partial(_stacked_later, index), list(labelled.values()), "stack")
    return _stacked(list(labelled.values()), index)


def _stacked_later(index: Index, _: Table, *moments: Moment) -> Moment:
    return _stacked(moments, index)


def _stacked(moments: Sequence[Moment], index: Index) -> Moment:
    if len({tuple(own.key for own in moment.indexes) for moment in moments}) > 1:
        raise ModelError(f"stack() needs moments with the same indexes, which these lack: `{moments}`.")
    if any(own.name == index.name for own in moments[0].indexes):
        raise ModelError(f"`{moments[0]}` already has an index named {index.name!r}; give stack() another name=.")
    return Stacked(moments, index)
