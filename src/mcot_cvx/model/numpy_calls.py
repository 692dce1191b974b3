"""How a moment answers NumPy's and pandas' calls: by its own methods where it has them, and else by a sparse matrix."""

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Self, cast

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.affine import AFFINE, KEEP_LABELS, Unknown, call_of, leaves_of, linearised, with_leaves
from mcot_cvx.model.data import Array, without_xarray
from mcot_cvx.model.expressions import Index, find_index
from mcot_cvx.model.interop import in_pandas_order, labels_of_pandas_product, opaque
from mcot_cvx.model.labels import align, shape_of
from mcot_cvx.model.printing import Symbol

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_REFLECTED = {"add": "radd", "sub": "rsub", "mul": "rmul", "truediv": "rtruediv", "matmul": "rmatmul"}
_REFLECTED |= {"le": "ge", "ge": "le", "eq": "eq", "lt": "gt", "gt": "lt", "ne": "ne"}
_UFUNCS = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv", "matmul": "matmul"}
_UFUNCS |= {"less_equal": "le", "greater_equal": "ge", "equal": "eq", "less": "lt", "greater": "gt"}
_UFUNCS |= {"negative": "neg", "positive": "pos", "absolute": "abs", "not_equal": "ne"}


class NumpyOperand(Symbol):
    """The base of `Moment`, which has the operators and the methods that are named here."""

    indexes: tuple[Index, ...]
    has_groups = True  # False while it waits for the Source to tell them

    def _from_matrices(
        self, terms: Sequence[tuple[Self, "csr_array"]], constant: Array, indexes: Sequence[Index], name: str
    ) -> Self:
        """`constant` plus the sum of `matrix @ moment` over the terms."""
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> object:
        if ufunc is np.add and method in ("reduce", "accumulate"):
            return self._affine(np.sum if method == "reduce" else np.cumsum, *inputs, **{"axis": 0, **options})
        name = _UFUNCS.get(ufunc.__name__)
        if name is None or method != "__call__" or options:
            raise not_affine(f"{ufunc.__name__} of `{self}`")
        if inputs[0] is self:
            return getattr(operator, name)(*inputs)
        return getattr(self, f"__{_REFLECTED[name]}__")(inputs[0])

    def __array_function__(
        self, function: Callable[..., Array], _: object, arguments: Sequence[object], options: dict[str, object]
    ) -> Self:
        if function not in AFFINE:
            raise not_affine(f"numpy.{function.__name__} of `{self}`")
        return self._affine(function, *arguments, **options)

    if not TYPE_CHECKING:  # which would take a moment for an array, and so mistake the type of `array @ moment`

        def __array__(self, dtype: object = None, copy: object = None) -> Array:
            labels = labels_of_pandas_product()
            if labels is None:
                return opaque(self)
            index = find_index(self, None)
            return in_pandas_order([self[member] for member in range(len(index))], index.labels, labels, self)

    def _affine(self, function: Callable[..., Array], *arguments: object, **options: object) -> Self:
        """One of NumPy's affine functions. Those that have a method here keep their labels."""
        given = call_of(function, arguments, options)
        axis = given.pop("axis", -1 if function is np.diff else None)
        operands = list(given.values())
        is_along = isinstance(axis, int) and -len(self.indexes) <= axis < len(self.indexes)
        if len(operands) == 1 and operands[0] is self and (is_along or axis is None):
            along = [self.indexes[axis]] if isinstance(axis, int) else []
            if function in (np.sum, np.mean) or (function in (np.diff, np.cumsum) and len(along or self.indexes) == 1):
                return getattr(self, function.__name__)(*along)
            if function is np.cumsum:
                flat = self._affine(np.ravel, self)
                return flat._affine(np.cumsum, flat)
        if function is np.dot and len(operands) == 2 and len(self.indexes) == 1 and not any(map(np.isscalar, operands)):
            name, other = ("__matmul__", operands[1]) if operands[0] is self else ("__rmatmul__", operands[0])
            return getattr(self, name)(other)
        return self._linearised(function, arguments, options)

    def _linearised(
        self, function: Callable[..., Array], arguments: Sequence[object], options: dict[str, object]
    ) -> Self:
        """The function's value on moments, from its values on arrays in their place."""
        moments = [cast(Self, leaf) for leaf in leaves_of((arguments, options)) if isinstance(leaf, NumpyOperand)]
        indexes = moments[0].indexes
        what = f"numpy.{function.__name__} of `{moments[0]}`"
        if not all(moment.has_groups for moment in moments):
            raise ModelError(f"{what} needs to know its groups. Write by= with a column, as in by=x.site.")

        def replace(leaf: object) -> object:
            if isinstance(leaf, NumpyOperand):
                return Unknown(shape_of(leaf.indexes))
            leaf = without_xarray(leaf)
            is_labelled = isinstance(leaf, pd.Series | dict) and len(indexes) == 1
            return align(leaf, indexes, f"The data in {what}") if is_labelled else leaf

        named = {name: with_leaves(value, replace) for name, value in options.items()}
        found = linearised(function, with_leaves(list(arguments), replace), named, what)
        if found is None:
            raise not_affine(what)
        constant, matrices = found
        if function not in KEEP_LABELS or constant.shape != shape_of(indexes):
            indexes = _numbered(constant.shape)
        return self._from_matrices(list(zip(moments, matrices, strict=True)), constant, indexes, function.__name__)


def _numbered(shape: tuple[int, ...]) -> tuple[Index, ...]:
    """NumPy goes by position, so a result that is not like its operand is numbered from 0."""
    return tuple(Index("member" if len(shape) == 1 else f"member {axis}", range(n)) for axis, n in enumerate(shape))


def not_affine(what: str) -> ModelError:
    return ModelError(
        f"{what} is not affine in the plan. Move it inside E(), or state a convex function of moments "
        "with Convex or Penalty."
    )
