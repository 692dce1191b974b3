"""Moments: averages of expressions under the plan, and their affine algebra."""

import operator
from collections.abc import Callable, Hashable, Sequence
from functools import partial, wraps
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Absolute, Constraint
from mcot_cvx.model.data import Array, as_numbers, precision_of
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import (
    Column,
    Expr,
    Index,
    as_expression,
    axis_of,
    find_index,
    join_indexes,
    replace_index,
    require_numbers,
)
from mcot_cvx.model.labels import align
from mcot_cvx.model.parameters import Quantity
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import Node, fold

_REFLECTED = {"add": "radd", "sub": "rsub", "mul": "rmul", "truediv": "rtruediv", "matmul": "rmatmul"}
_REFLECTED |= {"le": "ge", "ge": "le", "eq": "eq", "lt": "gt", "gt": "lt", "ne": "ne"}
_UFUNCS = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv", "matmul": "matmul"}
_UFUNCS |= {"less_equal": "le", "greater_equal": "ge", "equal": "eq", "less": "lt", "greater": "gt"}
_UFUNCS |= {"negative": "neg", "absolute": "abs", "not_equal": "ne"}


def _once_shaped(method: Callable[..., "Moment"]) -> Callable[..., "Moment"]:
    """Put an operation off while one of its moments waits for the Source to tell its groups."""

    @wraps(method)
    def wrapper(*arguments: Any, **options: Any) -> "Moment":
        moments = [argument for argument in arguments if isinstance(argument, Moment)]
        if not any(isinstance(moment, Pending) for moment in moments):
            return method(*arguments, **options)
        return Pending(partial(_replay, method.__name__, arguments, options), moments, method.__name__.strip("_"))

    return wrapper


def _replay(name: str, arguments: Sequence[Any], options: dict[str, Any], _: Table, *shaped: "Moment") -> "Moment":
    known = iter(shaped)
    return getattr(Moment, name)(*(next(known) if isinstance(a, Moment) else a for a in arguments), **options)


class Moment(Node):
    """A number, or a labelled family of numbers, that is affine in the plan. See `E` and `total`."""

    outranks_expressions = outranks_quantities = True
    indexes: tuple[Index, ...]

    def __init__(self, children: Sequence["Moment"], indexes: Sequence[Index], **attributes: Any) -> None:
        super().__init__(children)
        self._set(indexes=tuple(indexes), **attributes)

    @_once_shaped
    def __add__(self, other: Any) -> "Moment":
        return Plus(self, _as_moment(other, self.indexes))

    @_once_shaped
    def __sub__(self, other: Any) -> "Moment":
        return Plus(self, -_as_moment(other, self.indexes))

    @_once_shaped
    def __mul__(self, other: Any) -> "Moment":
        return Scaled(self, *_factor(self, other))

    @_once_shaped
    def __truediv__(self, other: Any) -> "Moment":
        values, indexes = _factor(self, other)
        if (values == 0).any():
            raise ModelError(f"`{self}` is divided by zero.")
        return Scaled(self, 1 / values, indexes)

    def __radd__(self, other: Any) -> "Moment":
        return self + other

    def __rsub__(self, other: Any) -> "Moment":
        return -self + other

    def __rmul__(self, other: Any) -> "Moment":
        return self * other

    def __neg__(self) -> "Moment":
        return self * -1

    def __pos__(self) -> "Moment":
        return self

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise _not_affine(f"Dividing by `{self}`")

    def __pow__(self, other: Any) -> NoReturn:
        raise _not_affine(f"A power of `{self}`")

    @_once_shaped
    def __rmatmul__(self, other: Any) -> "Moment":
        index = find_index(self, None)
        if isinstance(other, Node) or np.ndim(other) != 2:
            return (self * other).sum(index)
        labels = other.index if isinstance(other, pd.DataFrame) else range(len(other))
        indexes = (Index(f"{index.name}_row", labels), index)
        return Scaled(self, as_numbers(align(other, indexes, "The matrix"), "The matrix"), indexes).sum(index)

    def __matmul__(self, other: Any) -> "Moment":
        return self.__rmatmul__(other if isinstance(other, Node) or np.ndim(other) < 2 else np.transpose(other))

    def __abs__(self) -> Absolute:
        return Absolute(self)

    def __le__(self, other: Any) -> Constraint:
        return NotImplemented if isinstance(other, Absolute) else Constraint(self, "<=", other, [self - other])

    def __ge__(self, other: Any) -> Constraint:
        if isinstance(other, Absolute):
            return other <= self
        return Constraint(self, ">=", other, [-(self - other)])

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return NotImplemented if isinstance(other, Absolute) else Constraint(self, "==", other, [self - other])

    def _refuse_comparison(self, other: Any) -> NoReturn:
        raise ModelError(f"Constrain `{self}` with <=, >= or ==. The strict <, > and != have no optimum.")

    __lt__ = __gt__ = __ne__ = _refuse_comparison
    __hash__ = object.__hash__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = _UFUNCS.get(ufunc.__name__)
        if name is None or method != "__call__" or options:
            raise _not_affine(f"{ufunc.__name__} of `{self}`")
        if inputs[0] is self:
            return getattr(operator, name)(*inputs)
        return getattr(self, f"__{_REFLECTED[name]}__")(inputs[0])

    def __array_function__(self, function: Callable[..., Any], _: Any, arguments: Any, options: Any) -> "Moment":
        if function not in (np.sum, np.diff) or len(arguments) > 1 or options:
            raise _not_affine(f"numpy.{function.__name__} of `{self}`")
        return self.sum() if function is np.sum else self.diff()

    def __bool__(self) -> NoReturn:
        raise ModelError(f"`{self}` has no truth value before the solve; use solution.evaluate(moment).")

    def __iter__(self) -> NoReturn:
        raise ModelError(f"`{self}` cannot be iterated; use .sum(index), .sel() or [] for its members.")

    def __repr__(self) -> str:
        from mcot_cvx.model.printing import moment_text

        return moment_text(self)

    @_once_shaped
    def sum(self, *indexes: Index | str) -> "Moment":
        """Sum over the given indexes; with none given, over all of them."""
        result = self
        for index in indexes or self.indexes:
            result = Summed(result, find_index(result, index))
        return result

    @_once_shaped
    def diff(self, index: Index | str | None = None) -> "Moment":
        """Each member minus the one before it along an index. It carries the later member's label."""
        return Difference(self, find_index(self, index))

    @_once_shaped
    def sel(self, **labels: Any) -> "Moment":
        """Keep part of an index, by label: one label, a list, or an inclusive slice, as in `t=slice(40, 47)`."""
        result = self
        for name, wanted in labels.items():
            index = find_index(result, name)
            result = Selected(result, index, *index.select(wanted))
        return result

    @_once_shaped
    def __getitem__(self, part: Any) -> "Moment":
        """Keep part of each index by position, as NumPy does, by a text label, or by a condition such as `t >= 40`."""
        parts, result = (part if isinstance(part, tuple) else (part,)), self
        if len(parts) > len(self.indexes):
            raise ModelError(f"`{self}` has {len(self.indexes)} indexes, so it cannot be cut {len(parts)} ways.")
        for index, wanted in zip(self.indexes, parts, strict=False):
            if isinstance(wanted, Expr):
                values, over = _constant(wanted, ())
                if len(over) != 1 or not np.isin(values, (0, 1)).all():
                    raise ModelError(f"`{wanted}` must be a condition on one index to select members.")
                index = find_index(result, over[0])
                wanted = values[over[0].select(index)[0]] != 0
            if isinstance(wanted, str):
                wanted = index.select(wanted)[0]
            try:
                positions = np.asarray(np.arange(len(index))[wanted])
            except IndexError as error:
                raise ModelError(
                    f"Index {index.name!r} has no position {wanted!r}; .sel({index.name}=...) goes by label."
                ) from error
            result = Selected(result, index, positions, index.part(positions) if positions.ndim else None)
        return result


class Mean(Moment):
    """The mean or the total of an expression. With `by`, its first index runs over the groups."""

    expression: Expr
    by: Column | None
    is_total: bool
    key: tuple[bytes, bytes | None]  # equal for the same features, whether mean or total

    def __init__(self, expression: Expr, by: Column | None, is_total: bool) -> None:
        indexes = expression.indexes
        if by is not None:
            if any(index.name == str(by.name) for index in indexes):
                raise ModelError(f"`{expression}` already has an index named {by.name!r}; rename it to group.")
            indexes = (_groups(by), *indexes)
        key = (expression.key, None if by is None else by.key)
        super().__init__((), indexes, expression=expression, by=by, is_total=is_total, key=key)


class Known(Moment):
    """A term that does not depend on the plan: an array, or a quantity that is read at each solve."""

    value: Array | Quantity
    precision: float

    def __init__(self, value: Array | Quantity, indexes: Sequence[Index], precision: float = 0.0) -> None:
        super().__init__((), indexes, value=value, precision=precision)


class Plus(Moment):
    def __init__(self, left: Moment, right: Moment) -> None:
        super().__init__((left, right), join_indexes([left.indexes, right.indexes]))


class Scaled(Moment):
    factor: Array
    factor_indexes: tuple[Index, ...]

    def __init__(self, moment: Moment, factor: Array, indexes: Sequence[Index]) -> None:
        if not np.isfinite(factor).all():
            raise ModelError(f"`{moment}` is multiplied by a number that is not finite.")
        joined = join_indexes([moment.indexes, indexes])
        super().__init__((moment,), joined, factor=factor, factor_indexes=tuple(indexes))


class Summed(Moment):
    axis: int

    def __init__(self, moment: Moment, index: Index) -> None:
        axis = axis_of(moment.indexes, index)
        super().__init__((moment,), replace_index(moment.indexes, axis, None), axis=axis)


class Difference(Moment):
    axis: int

    def __init__(self, moment: Moment, index: Index) -> None:
        axis, later = axis_of(moment.indexes, index), index.part(np.arange(1, len(index)))
        super().__init__((moment,), replace_index(moment.indexes, axis, later), axis=axis)


class Selected(Moment):
    axis: int
    positions: Array

    def __init__(self, moment: Moment, index: Index, positions: Array, into: Index | None) -> None:
        axis = axis_of(moment.indexes, index)
        super().__init__((moment,), replace_index(moment.indexes, axis, into), axis=axis, positions=positions)


class Pending(Moment):
    """A moment grouped by the name of a column whose Source is not known yet. `bind` completes it."""

    build: Callable[..., Moment]
    operation: str

    def __init__(self, build: Callable[..., Moment], operands: Sequence[Moment], operation: str) -> None:
        super().__init__(operands, (), build=build, operation=operation)


def bind(moment: Moment, source: Table) -> Moment:
    """The moment with every group known."""
    if not isinstance(moment, Pending):
        return moment
    return fold(
        moment,
        lambda node, *shaped: node.build(source, *shaped) if isinstance(node, Pending) else node,
        is_leaf=lambda node: not isinstance(node, Pending),
    )


def E(expression: Any, by: Column | Hashable | None = None) -> Moment:
    """The mean of an expression under the plan.

    With `by`, a column of the Source or its name, the mean within each group of rows.
    """
    return _mean(expression, by, is_total=False)


def total(expression: Any, by: Column | Hashable | None = None) -> Moment:
    """The sum of an expression over all agents: its mean times the sum of the raw source weights.

    With `by`, a column of the Source or its name, the sum within each group of rows.
    """
    return _mean(expression, by, is_total=True)


def _mean(value: Any, by: Any, is_total: bool) -> Moment:
    expression = as_expression(value)
    require_numbers("a moment", expression)
    if by is None or (isinstance(by, Column) and by.source is not None):
        return Mean(expression, by, is_total)
    if isinstance(by, Expr) or not isinstance(by, Hashable):
        raise ModelError(f"by= takes one column of the Source, or its name, not `{by}`.")
    build = partial(_grouped, expression, by, is_total)
    if expression.source is None:
        return Pending(build, (), f"{'total' if is_total else 'E'}({expression}, by={by!r})")
    return build(expression.source)


def _grouped(expression: Expr, by: Hashable, is_total: bool, source: Table) -> Moment:
    return Mean(expression, Column(source, by), is_total)


def _groups(by: Column) -> Index:
    if by.indexes:
        raise ModelError(f"by= needs one label a row, but `{by}` holds vectors.")
    return Index(str(by.name), by.table.groups(by.name))


def _constant(value: Any, beside: Sequence[Index]) -> tuple[Array, Sequence[Index]]:
    """Numbers that the plan cannot change, and the indexes along their axes."""
    if isinstance(value, Expr):
        if value.source is not None or value.choice is not None:
            raise ModelError(f"`{value}` differs between agents, so it cannot meet a moment; wrap it in E().")
        values, indexes = evaluate(value)[..., 0, 0], value.indexes
    elif isinstance(value, Absolute | Constraint) or value is None:
        raise ModelError(f"`{value}` cannot be combined with a moment.")
    else:
        indexes = tuple(beside) if pd.api.types.is_list_like(value) else ()
        values = align(value, indexes, "The array beside a moment")
    values = as_numbers(values, "What a moment is combined with")
    if np.isnan(values).any():
        raise ModelError("A moment is combined with NaN. For no bound, use infinity.")
    return values, indexes


def _as_moment(value: Any, beside: Sequence[Index]) -> Moment:
    if isinstance(value, Moment):
        return value
    if isinstance(value, Quantity):
        return Known(value, beside)
    return Known(*_constant(value, beside), precision_of(value))


def _factor(moment: Moment, value: Any) -> tuple[Array, Sequence[Index]]:
    if isinstance(value, Moment):
        raise _not_affine(f"The product or ratio of `{moment}` and `{value}`")
    if isinstance(value, Quantity):
        raise ModelError(f"`{value}` may be added to a moment or bound it, but not scale it; scale the bound.")
    return _constant(value, moment.indexes)


def _not_affine(what: str) -> ModelError:
    return ModelError(
        f"{what} is not affine in the plan. Move it inside E(), or state a convex function of moments "
        "with Convex or Penalty."
    )
