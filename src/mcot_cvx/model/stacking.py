"""Several moments as one family."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any

import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.moments import Moment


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
    if len({tuple(index.key for index in moment.indexes) for moment in labelled.values()}) > 1:
        raise ModelError(f"stack() needs moments with the same indexes, which these lack: `{moments}`.")
    index = Index(name, list(labelled))
    return reduce(add, (moment * (index == label) for label, moment in labelled.items()))
