"""Moments: averages of expressions under the plan, their affine algebra, and the constraints that compare them.

With row weights `w` that sum to 1 and the kernel `T`, `E(f) = sum_ij w_i T_ij f(x_i, y_j)`, which is linear in the
plan. A moment is a tree whose leaves are such means (`Mean`) and constants (`Known`), and whose inner nodes are linear
maps. `model.moment_values` defines its value. A quotient of moments is made by `model.ratios`.
"""

import inspect
import operator
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import partial, reduce, wraps
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, NoReturn, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from mcot_cvx.arrow import as_unlabelled, from_arrow
from mcot_cvx.errors import ModelError
from mcot_cvx.model.affine import NumpyOperand, not_affine
from mcot_cvx.model.data import Array, Data, listing, positions_of, without_xarray
from mcot_cvx.model.dtypes import can_be_equal, examples_of
from mcot_cvx.model.expressions import Expr, Index, Operand, as_expression, require_numbers
from mcot_cvx.model.grouping import (
    Grouping,
    Key,
    KeyedIndex,
    Keys,
    grouping_of,
    index_of,
    index_with_key,
    keyed_among,
    keys_of,
    name_of,
    read_keys,
)
from mcot_cvx.model.known import (
    holds_parameter,
    indexes_of,
    mask_of,
    matrix_of,
    positions_in,
    read_constant,
    rounding_of,
)
from mcot_cvx.model.labels import axis_of, find_index, join_indexes, replace_index, shape_of, size_of
from mcot_cvx.model.parameters import Quantity
from mcot_cvx.model.symbols import Text, call_text, data_text, negation_text, selection_text, sum_text, ufunc_text
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import Frozen, Node, fold, walk

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Term: TypeAlias = "Moment | Absolute | Expr | Quantity | Data"  # what a moment can be combined with
Method = TypeVar("Method", bound=Callable[..., "Moment"])
_ARITHMETIC = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}  # with NumPy's names

# What `/` between moments, and `given=`, make. `model.ratios` fills it.
RATIOS: dict[str, Callable[..., "Moment"]] = {}


def once_shaped(method: Method) -> Method:
    """Put an operation off while one of its moments waits for the Source to tell its groups."""

    @wraps(method)
    def wrapper(*arguments: object, **options: object) -> "Moment":
        moments = [argument for argument in arguments if isinstance(argument, Moment)]
        if not any(isinstance(moment, Pending) for moment in moments):
            return method(*arguments, **options)
        constants = [argument for argument in arguments if not isinstance(argument, Moment)]
        return Pending(partial(_replay, wrapper, arguments, options), moments, method.__name__.strip("_"), constants)

    return cast(Method, wrapper)


def _replay(
    method: Callable[..., "Moment"],
    arguments: Sequence[object],
    options: dict[str, object],
    _: Table,
    *shaped: "Moment",
) -> "Moment":
    """The call that was put off, on moments that now know their groups."""
    known = iter(shaped)
    first, *others = (next(known) if isinstance(each, Moment) else each for each in arguments)
    method = getattr(type(first), method.__name__, method)  # it may have turned out to be a ratio
    return method(first, *others, **options)


class Moment(NumpyOperand):
    """A number, or a labelled family of numbers, that is affine in the plan. Make one with `E` or `total`.

    Arithmetic with data, `@`, and NumPy's affine functions give moments. `<=`, `>=` and `==` give constraints.
    One moment over another is a ratio, which can be evaluated, and bounded by a constant or a Parameter.

    Attributes
    ----------
    indexes
        The indexes that the family ranges over.
    """

    is_about_population = True
    is_affine = True  # False for a ratio whose denominator the plan changes
    children: tuple["Moment", ...]
    indexes: tuple[Index, ...]

    def __init__(self, children: Sequence["Moment"], indexes: Sequence[Index], **attributes: object) -> None:
        for child in children:
            require_affine(child)
        super().__init__(children)
        self._set(indexes=tuple(indexes), **attributes)

    @once_shaped
    def __add__(self, other: Term) -> "Moment":
        return Plus(*on_common_groups(self, as_moment(other, self.indexes)))

    @once_shaped
    def __sub__(self, other: Term) -> "Moment":
        return Plus(*on_common_groups(self, -as_moment(other, self.indexes)))

    @once_shaped
    def __mul__(self, other: Term) -> "Moment":
        return Scaled(self, *_factor(self, other))

    @once_shaped
    def __truediv__(self, other: Term) -> "Moment":
        if isinstance(other, Moment):
            return RATIOS["quotient"](self, other)
        values, indexes = _factor(self, other)
        if (values == 0).any():
            raise ModelError(f"`{self}` is divided by zero.")
        return Scaled(self, 1 / values, indexes)

    def __radd__(self, other: Term) -> "Moment":
        return self + other

    def __rsub__(self, other: Term) -> "Moment":
        return -self + other

    def __rmul__(self, other: Term) -> "Moment":
        return self * other

    def __neg__(self) -> "Moment":
        return self * -1.0

    def __pos__(self) -> "Moment":
        return self

    def __rtruediv__(self, other: Term) -> NoReturn:
        raise ModelError(
            f"Dividing a constant by `{self}` is not affine in the plan. Bound `{self}` itself, or write the "
            f"numerator as a moment, as in E(1) / {self}."
        )

    def __pow__(self, other: Term) -> NoReturn:
        raise not_affine(f"A power of `{self}`")

    @once_shaped
    def __rmatmul__(self, other: Any) -> "Moment":
        other = from_arrow(other)
        if len(self.indexes) > 1:
            return self._affine(operator.matmul, other, self)
        index = find_index(self.indexes, None, self)
        if isinstance(other, Node) or np.ndim(other) != 2:
            return (self * other).sum(index)
        frame = without_xarray(other)
        labels = frame.index if isinstance(frame, pd.DataFrame) else range(np.shape(other)[0])
        rows = Index(f"{index.name}_row", labels)
        return Mapped(self, matrix_of(other, rows, index), [rows], "matmul")

    @once_shaped
    def __matmul__(self, other: Any) -> "Moment":
        other = as_unlabelled(other)
        if len(self.indexes) > 1:
            return self._affine(operator.matmul, self, other)
        is_matrix = not isinstance(other, Node) and np.ndim(other) >= 2
        return self.__rmatmul__(np.transpose(other) if is_matrix else other)

    def __abs__(self) -> "Absolute":
        return Absolute(self)

    def __le__(self, other: Term) -> "Constraint":
        return NotImplemented if isinstance(other, Absolute) else Constraint(self, "<=", other, [self - other])

    def __ge__(self, other: Term) -> "Constraint":
        if isinstance(other, Absolute):
            return other <= self
        return Constraint(self, ">=", other, [-(self - other)])

    def __eq__(self, other: Term) -> "Constraint":  # type: ignore[override]
        return NotImplemented if isinstance(other, Absolute) else Constraint(self, "==", other, [self - other])

    def _refuse_comparison(self, other: Term) -> NoReturn:
        raise ModelError(f"Constrain `{self}` with <=, >= or ==. The strict <, > and != have no optimum.")

    __lt__ = __gt__ = __ne__ = _refuse_comparison
    __hash__ = object.__hash__

    @once_shaped
    def _affine(self, function: Callable[..., Array], *arguments: object, **options: object) -> "Moment":
        return NumpyOperand._affine(self, function, *arguments, **options)

    def _from_matrices(
        self, terms: Sequence[tuple["Moment", "csr_array"]], constant: Array, indexes: Sequence[Index], name: str
    ) -> "Moment":
        result: Moment = reduce(operator.add, [Mapped(moment, matrix, indexes, name) for moment, matrix in terms])
        return Plus(result, Known(constant, indexes)) if constant.any() else result

    def __bool__(self) -> NoReturn:
        raise ModelError(f"`{self}` has no truth value before the solve; use solution.evaluate(moment).")

    def __iter__(self) -> NoReturn:
        raise ModelError(f"`{self}` cannot be iterated; use .sum(index), .sel() or [] for its members.")

    @once_shaped
    def sum(self, *indexes: Expr | str) -> "Moment":
        """Sum over indexes.

        Parameters
        ----------
        *indexes
            Indexes, keys of `by=`, or their names. The default is all of them.
        """
        result = self
        for index in indexes or self.indexes:
            name = name_of(index)
            keyed = index_with_key(result.indexes, name)
            if keyed is None:
                result = Summed(result, find_index(result.indexes, name, result))
            else:
                result = KeySummed(result, keyed, name)
        return result

    @once_shaped
    def mean(self, *indexes: Expr | str) -> "Moment":
        """The plain average of the members over indexes.

        Parameters
        ----------
        *indexes
            As for `sum`.
        """
        total = self.sum(*indexes)
        share = size_of(total.indexes) / size_of(self.indexes)
        for keyed in keyed_among(self.indexes):
            for left in total.indexes:
                if set(keys_of(left)) < set(keys_of(keyed)):  # the groups that are left had unlike numbers of members
                    counts = np.bincount(keyed.along(keys_of(left))[0])
                    total = Scaled(total, counts.mean() / counts, [left])
        return total * share

    @once_shaped
    def cumsum(self, index: Index | str | None = None) -> "Moment":
        """The running sum.

        Parameters
        ----------
        index
            As for `diff`.
        """
        return Cumulative(self, find_index(self.indexes, index, self))

    def dot(self, other: Term) -> "Moment":
        """`self @ other`.

        Parameters
        ----------
        other
            A vector or a matrix. pandas objects are matched by label.
        """
        return self @ other

    @once_shaped
    def diff(self, index: Index | str | None = None) -> "Moment":
        """Each member minus the one before it. A difference carries the later member's label.

        Parameters
        ----------
        index
            An index or its name, which may be left out if there is only one.
        """
        return Difference(self, find_index(self.indexes, index, self))

    @once_shaped
    def sel(self, **labels: object) -> "Moment":
        """Keep part of some indexes.

        Parameters
        ----------
        **labels
            By the name of an index or of a key of `by=`: one label, a list, or a slice that includes its end, as in
            `t=slice(40, 47)`.
        """
        result = self
        for name, wanted in labels.items():
            keyed = index_with_key(result.indexes, name)
            if keyed is None:
                index = find_index(result.indexes, name, result)
                result = Selected(result, index, *index.select(wanted))
            else:
                result = KeySelected(result, keyed, name, wanted)
        return result

    if not TYPE_CHECKING:  # which would take a moment for an array, and so mistake the type of `array @ moment`

        def __array__(self, dtype: object = None, copy: object = None) -> Array:
            """For `series @ moment` and `frame @ moment`, each member at the place of its label on the left.

            Unlike its other operators, pandas's `@` never defers to the right operand and passes it nothing, so the
            caller's frame is the only place where its labels can be seen.
            """
            caller = inspect.currentframe().f_back
            left = caller.f_locals.get("self") if caller is not None and caller.f_code.co_name == "dot" else None
            if not isinstance(left, pd.Series | pd.DataFrame):
                return super().__array__()
            labels = left.axes[-1]
            own = find_index(self.indexes, None, self).labels
            places = positions_of(own, labels, "The left side of @", f"`{self}`")
            members = np.zeros(len(labels), dtype=object)
            for member, place in enumerate(places):
                members[place] = self[member]
            return members

    @once_shaped
    def __getitem__(self, part: Any) -> "Moment":
        """Keep part of each index by position, as NumPy does, by a text label, or by a condition such as `t >= 40`."""
        parts = part if isinstance(part, tuple) else (part,)
        if len(parts) > len(self.indexes):
            raise ModelError(f"`{self}` has {len(self.indexes)} indexes, so it cannot be cut {len(parts)} ways.")
        if sum(isinstance(each, list | np.ndarray) and np.ndim(each) > 0 for each in parts) > 1:
            raise ModelError(
                f"NumPy would pair these lists up. Cut `{self}` by one at a time, as in m[rows][:, columns]."
            )
        result = self
        for index, wanted in zip(self.indexes, parts, strict=False):
            if isinstance(wanted, Expr):
                index, wanted = mask_of(wanted, result.indexes, result)
            positions = positions_in(index, wanted)
            result = Selected(result, index, positions, index.part(positions) if positions.ndim else None)
        return result


def require_affine(moment: Moment, reason: str = "this use of it is not affine") -> None:
    """Refuse a ratio whose denominator the plan changes."""
    if not moment.is_affine:
        raise ModelError(
            f"`{moment}` is a ratio whose denominator depends on the plan, so {reason}. Such a ratio can be evaluated, "
            "scaled or shifted by constants, cut with .sel(), and bounded by a constant or a Parameter. To compare "
            "ratios, bound each around one level. For anything else, multiply out, as in E(f) - level * E(g), or pin "
            "the denominator with a constraint and divide by that number."
        )


class Constraint(Frozen):
    """A linear constraint, made by comparing a moment with <=, >= or ==.

    It says that each of `sides` is at most zero, or equal to zero. `abs(m) <= b` has two sides:
    `m - b` and `-m - b`.

    Parameters
    ----------
    left, relation, right
        The comparison, as it was written.
    sides
        The moments that say the same.
    """

    left: Any  # a Moment, or an Absolute
    relation: Literal["<=", ">=", "=="]
    right: Term
    sides: tuple[Moment, ...]

    def __init__(
        self, left: object, relation: Literal["<=", ">=", "=="], right: object, sides: Sequence[Moment]
    ) -> None:
        right = right if isinstance(right, Frozen) else deepcopy(right)  # so that no later edit reaches it
        self._set(left=left, relation=relation, right=right, sides=tuple(sides))

    @property
    def bounded(self) -> Moment:
        """The moment on the left, without any `abs`."""
        return self.left.moment if isinstance(self.left, Absolute) else self.left

    def __bool__(self) -> NoReturn:
        raise ModelError(
            f"`{self}` is a constraint, not a truth value. Write a chained comparison such as a <= m <= b as "
            "two named constraints."
        )

    def __repr__(self) -> str:
        right = self.right if isinstance(self.right, Node) else data_text(np.asarray(self.right)).text
        return f"{self.left} {self.relation} {right}"


class Absolute(Frozen):
    """`abs(moment)`, which can only be bounded from above."""

    is_about_population = True
    __array_ufunc__ = None
    moment: Moment

    def __init__(self, moment: Moment) -> None:
        self._set(moment=moment)

    def __le__(self, bound: Term) -> Constraint:
        return Constraint(self, "<=", bound, [self.moment - bound, -self.moment - bound])

    def __mul__(self, factor: float) -> "Absolute":
        if not isinstance(factor, Real) or factor < 0:
            self._refuse()
        return Absolute(self.moment * factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Absolute":
        if not isinstance(divisor, Real) or divisor < 0:
            self._refuse()
        return Absolute(self.moment / divisor)

    def _refuse(self, *_: object) -> NoReturn:
        raise ModelError(
            f"`{self}` can only be bounded from above, as in abs(moment) <= bound: a lower bound or an equality "
            "is not convex. For other convex functions of moments use Convex or Penalty."
        )

    __ge__ = __gt__ = __lt__ = __eq__ = __ne__ = __bool__ = __neg__ = __pow__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = _refuse
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"abs({self.moment})"


class Mean(Moment):
    """The mean or the total of an expression. With `by`, its first index runs over the groups."""

    expression: Expr
    by: Grouping | None
    is_total: bool
    key: tuple[bytes, bytes | None]  # equal for the same features, whether mean or total
    part: str | None  # once it is bound to a Joint, the part whose rows it is taken over

    def __init__(self, expression: Expr, by: Grouping | None, is_total: bool, part: str | None = None) -> None:
        indexes = expression.indexes
        if by is not None:
            for index in indexes:
                if index.name in (by.index.name, *keys_of(by.index)):
                    raise ModelError(f"`{expression}` already has an index named {index.name!r}; rename it to group.")
            indexes = (by.index, *indexes)
        key = (expression.key, None if by is None else by.key)
        super().__init__((), indexes, expression=expression, by=by, is_total=is_total, key=key, part=part)

    def text(self, *parts: Text) -> Text:
        by = "" if self.by is None else f", by={self.by}"
        return Text(f"{'total' if self.is_total else 'E'}({self.expression}{by})")


class Known(Moment):
    """A term that does not depend on the plan: an array, or what holds a Parameter and is read at each solve."""

    value: Array | Quantity | Expr
    rounding: Array | None  # of an array that came in a type coarser than float64

    def __init__(self, value: Array | Quantity | Expr, indexes: Sequence[Index], rounding: Array | None = None) -> None:
        super().__init__((), indexes, value=value, rounding=rounding)

    def text(self, *parts: Text) -> Text:
        return _constant_text(self.value)


class Plus(Moment):
    def __init__(self, left: Moment, right: Moment) -> None:
        super().__init__((left, right), join_indexes([left.indexes, right.indexes]))

    def text(self, *parts: Text) -> Text:
        return sum_text(*parts)


class Scaled(Moment):
    factor: Array
    factor_indexes: tuple[Index, ...]

    def __init__(self, moment: Moment, factor: Array, indexes: Sequence[Index]) -> None:
        if not np.isfinite(factor).all():
            raise ModelError(f"`{moment}` is multiplied by a number that is not finite.")
        joined = join_indexes([moment.indexes, indexes])
        super().__init__((moment,), joined, factor=factor, factor_indexes=tuple(indexes))

    def text(self, *parts: Text) -> Text:
        if not self.factor.ndim and self.factor == -1:
            return negation_text(parts[0])
        return ufunc_text("multiply", data_text(self.factor), parts[0])


class Summed(Moment):
    axis: int

    def __init__(self, moment: Moment, index: Index) -> None:
        axis = axis_of(moment.indexes, index)
        super().__init__((moment,), replace_index(moment.indexes, axis, None), axis=axis)

    def text(self, *parts: Text) -> Text:
        return parts[0].followed_by(f".sum({self.children[0].indexes[self.axis].name})")


class Cumulative(Moment):
    axis: int

    def __init__(self, moment: Moment, index: Index) -> None:
        super().__init__((moment,), moment.indexes, axis=axis_of(moment.indexes, index))

    def text(self, *parts: Text) -> Text:
        return parts[0].followed_by(f".cumsum({self.indexes[self.axis].name})")


class Difference(Moment):
    axis: int

    def __init__(self, moment: Moment, index: Index) -> None:
        axis = axis_of(moment.indexes, index)
        later = index.part(np.arange(1, len(index)))
        super().__init__((moment,), replace_index(moment.indexes, axis, later), axis=axis)

    def text(self, *parts: Text) -> Text:
        return parts[0].followed_by(f".diff({self.children[0].indexes[self.axis].name})")


class Selected(Moment):
    axis: int
    positions: Array

    def __init__(self, moment: Moment, index: Index, positions: Array, into: Index | None) -> None:
        axis = axis_of(moment.indexes, index)
        super().__init__((moment,), replace_index(moment.indexes, axis, into), axis=axis, positions=positions)

    def text(self, *parts: Text) -> Text:
        return selection_text(parts[0], self.children[0].indexes[self.axis], self.positions)


class Stacked(Moment):
    """Moments that have the same indexes, side by side along a new last one."""

    def __init__(self, moments: Sequence[Moment], index: Index) -> None:
        super().__init__(moments, (*moments[0].indexes, index))

    def text(self, *parts: Text) -> Text:
        return Text(f"stack([{', '.join(part.text for part in parts)}])")


class Mapped(Moment):
    """`matrix @ moment`, where the members of both the operand and the result are counted flat."""

    matrix: "csr_array"
    operation: str

    def __init__(self, moment: Moment, matrix: "csr_array", indexes: Sequence[Index], operation: str) -> None:
        if not np.isfinite(matrix.data).all():
            raise ModelError(f"`{moment}` is multiplied by a number that is not finite.")
        super().__init__((moment,), indexes, matrix=matrix, operation=operation)

    def text(self, *parts: Text) -> Text:
        return call_text(self.operation, *parts)


class Regrouped(Mapped):
    """A moment on the groups of several sources, in their common order. It is zero in a group that its own lack."""

    def __init__(self, moment: Moment, groups: Index) -> None:
        from scipy import sparse

        axis = axis_of(moment.indexes, groups)
        indexes = replace_index(moment.indexes, axis, groups)
        places = groups.labels.get_indexer(moment.indexes[axis].labels)
        rows = np.arange(size_of(indexes)).reshape(shape_of(indexes)).take(places, axis).ravel()
        entries = (np.ones(len(rows)), (rows, np.arange(len(rows))))
        super().__init__(moment, sparse.csr_array(entries, (size_of(indexes), len(rows))), indexes, "regrouped")

    def text(self, *parts: Text) -> Text:
        return parts[0]


class KeySummed(Mapped):
    """The sum over one of several keys: each group of the other keys adds up the members that it has."""

    key_name: str

    def __init__(self, moment: Moment, groups: KeyedIndex, name: str) -> None:
        from scipy import sparse

        axis = axis_of(moment.indexes, groups)
        places, into = groups.along(groups.without(name))
        indexes = replace_index(moment.indexes, axis, into)
        rows = np.arange(size_of(indexes)).reshape(shape_of(indexes)).take(places, axis).ravel()
        entries = (np.ones(len(rows)), (rows, np.arange(len(rows))))
        super().__init__(moment, sparse.csr_array(entries, (size_of(indexes), len(rows))), indexes, "sum")
        self._set(key_name=name)

    def text(self, *parts: Text) -> Text:
        return parts[0].followed_by(f".sum({self.key_name})")


class KeySelected(Selected):
    """The groups that have some labels of one of several keys."""

    level: Index
    picked: Array

    def __init__(self, moment: Moment, groups: KeyedIndex, name: str, wanted: object) -> None:
        super().__init__(moment, groups, *groups.select_key(name, wanted))
        _, level = groups.along([name])
        self._set(level=level, picked=level.select(wanted)[0])

    def text(self, *parts: Text) -> Text:
        return selection_text(parts[0], self.level, self.picked)


class Repeated(Selected):
    """A moment on the groups of some keys, repeated for the finer groups of those and further keys."""

    def __init__(self, moment: Moment, coarse: Index, fine: KeyedIndex) -> None:
        super().__init__(moment, coarse, fine.places_in(coarse, moment), fine)

    def text(self, *parts: Text) -> Text:
        return parts[0]


class Pending(Moment):
    """A moment grouped by the name of a column whose Source is not known yet. `bind` completes it."""

    has_groups = False
    build: Callable[..., Moment]
    operation: str
    constants: Sequence[object]  # the operation's other arguments, for its text

    def __init__(
        self, build: Callable[..., Moment], operands: Sequence[Moment], operation: str, constants: Sequence[object] = ()
    ) -> None:
        super().__init__(operands, (), build=build, operation=operation, constants=constants)

    def text(self, *parts: Text) -> Text:
        if parts and self.operation in _ARITHMETIC:
            return ufunc_text(_ARITHMETIC[self.operation], *parts, *map(_constant_text, self.constants))
        return call_text(self.operation, *parts) if parts else Text(self.operation)


def _constant_text(value: object) -> Text:
    if isinstance(value, Node):
        return Text(f"({value})" if value.children else repr(value))
    return data_text(np.asarray(value))


def bind(moment: Moment, source: Table) -> Moment:
    """The moment with every group known."""
    if not isinstance(moment, Pending):
        return moment
    return fold(
        moment,
        lambda node, *shaped: node.build(source, *shaped) if isinstance(node, Pending) else node,
        is_leaf=lambda node: not isinstance(node, Pending),
    )


def E(expression: Operand, by: Keys | None = None, *, given: Operand | None = None) -> Moment:
    """The mean of an expression under the plan.

    Parameters
    ----------
    expression
        A function of the source row and the choice. Its indexes become the moment's.
    by
        A column of the Source, its name, an expression of the Source, or a list of those. The result is then the
        mean within each group of rows, on a first index. As in pandas, the groups are the combinations that occur.
    given
        A condition, which may read the choice. The result is then the mean among the mass that meets it, which is
        the ratio `E(expression * given) / E(given)`.

    Examples
    --------
    >>> y, k = mc.Choice({"p": [0.0, 0.5, 1.0]}), mc.Index("k", [1, 2])
    >>> mc.E(y.p**k) <= 0.3
    E(y.p ** k) <= 0.3
    >>> mc.E(y.p, given=y.p > 0) >= 0.6
    E(y.p, given=y.p > 0) >= 0.6
    """
    if given is not None:
        return RATIOS["conditional"](partial(_mean, by=by, is_total=False), as_expression(expression), given)
    return _mean(expression, by, is_total=False)


def total(expression: Operand, by: Keys | None = None) -> Moment:
    """The sum of an expression over all agents: its mean times the sum of the raw source weights.

    Parameters
    ----------
    expression, by
        As for `E`. With `by`, the sum is within each group of rows.
    """
    return _mean(expression, by, is_total=True)


def _mean(value: object, by: object, is_total: bool) -> Moment:
    expression = as_expression(value)
    require_numbers("a moment", expression)
    if by is None:
        return Mean(expression, None, is_total)
    keys = read_keys(by)
    build = partial(_grouped, expression, keys, is_total)
    for part in (*keys, expression):
        if isinstance(part, Expr) and part.source is not None:
            return build(part.source)
    return Pending(build, (), f"{'total' if is_total else 'E'}({expression}, by={by!r})")


def _grouped(expression: Expr, keys: Sequence[Key], is_total: bool, source: Table) -> Moment:
    return Mean(expression, grouping_of(keys, source), is_total)


def _on_finer_groups(moment: Moment, beside: Sequence[Index]) -> Moment:
    """As pandas aligns on levels: groups of some keys are repeated for those beside them that have further keys."""
    for fine in keyed_among(beside):
        for own in moment.indexes:
            if own.name == fine.name or set(keys_of(own)).isdisjoint(keys_of(fine)):
                continue
            if set(keys_of(own)) <= set(keys_of(fine)):
                if any(index.name == fine.name for index in moment.indexes):
                    raise ModelError(
                        f"`{moment}` has several indexes among the keys {fine.name}. Combine its "
                        "terms with the moment on those groups one at a time."
                    )
                moment = Repeated(moment, own, fine)
            elif not set(keys_of(own)) > set(keys_of(fine)):
                raise ModelError(
                    f"`{moment}` is grouped by {own.name} and the other term by {fine.name}, which share only some "
                    "keys. Group one of them by all the keys."
                )
    return moment


def on_common_groups(left: Moment, right: Moment) -> tuple[Moment, Moment]:
    """Two terms of a sum. Where they are grouped on different sources, their groups are matched by label."""
    right = _on_finer_groups(right, left.indexes)
    left = _on_finer_groups(left, right.indexes)
    for ours in left.indexes:
        for theirs in right.indexes:
            if ours.name != theirs.name or ours.key == theirs.key:
                continue
            sources = [_sources_grouped(term, ours.name) for term in (left, right)]
            if not all(sources) or sources[0] == sources[1]:
                continue
            if not all(map(can_be_equal, _examples(ours), _examples(theirs))):
                raise ModelError(
                    f"The groups of {ours.name!r} are {listing(ours.labels)} in `{left}` but {listing(theirs.labels)} "
                    f"in `{right}`, which can never match. Give that column one type in every Source."
                )
            groups = ours
            if not theirs.labels.isin(ours.labels).all():
                groups = index_of(ours.labels.union(theirs.labels))
            left = _regrouped(left, groups)
            right = _regrouped(right, groups)
    return left, right


def _examples(groups: Index) -> list[list[object]]:
    """For each key, a label of each kind."""
    return [examples_of(index_of(groups.labels.unique(name)).values) for name in keys_of(groups)]


def _sources_grouped(moment: Moment, name: str) -> set[bytes]:
    means = [node for node in walk(moment) if isinstance(node, Mean)]
    return {mean.by.source.token for mean in means if mean.by is not None and mean.indexes[0].name == name}


def _regrouped(moment: Moment, groups: Index) -> Moment:
    own = find_index(moment.indexes, groups.name, moment)
    if own.key == groups.key:
        return moment
    missing = groups.labels[~groups.labels.isin(own.labels)]
    if len(missing) and not all(_is_zero_without_rows(node, groups.name) for node in walk(moment)):
        raise ModelError(
            f"`{moment}` has no value for {groups.name}={listing(missing)}, a group of the other term. Only a total "
            "counts as 0 in a group that has no rows. Add the totals of all sources first and any constants after "
            "them, or keep the groups that all have with .sel()."
        )
    return Regrouped(moment, groups)


def _is_zero_without_rows(node: Moment, name: str) -> bool:
    """Whether a node is zero in a group of the index `name` that has no rows, provided that its children are."""
    if isinstance(node, Known):
        return isinstance(node.value, np.ndarray) and not node.value.any()
    if isinstance(node, Mean):
        return node.is_total and node.by is not None and node.indexes[0].name == name
    if isinstance(node, Summed | Cumulative | Difference | Selected):
        return node.children[0].indexes[node.axis].name != name
    return type(node) is Scaled or isinstance(node, Plus | Stacked | Regrouped)


def as_moment(value: object, beside: Sequence[Index]) -> Moment:
    if isinstance(value, Moment):
        return value
    if holds_parameter(value):
        return Known(value, beside if isinstance(value, Quantity) else indexes_of(value, beside))
    values, indexes = read_constant(value, beside)
    return Known(values, indexes, rounding_of(value, indexes))


def _factor(moment: Moment, value: object) -> tuple[Array, Sequence[Index]]:
    if isinstance(value, Moment):
        raise ModelError(
            f"The product of `{moment}` and `{value}` is not affine in the plan. Pin one of them with a constraint and "
            "use that number, or state a convex function of moments with Convex or Penalty."
        )
    values, indexes = read_constant(value, moment.indexes)
    if not keyed_among(moment.indexes):
        return values, indexes
    repeated = _on_finer_groups(Known(values, indexes), moment.indexes)
    for node in walk(repeated):
        if isinstance(node, Repeated):
            values = values.take(node.positions, node.axis)
    return values, repeated.indexes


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
    return _stack(Index(name, list(labelled)), *labelled.values())


@once_shaped
def _stack(index: Index, *moments: Moment) -> Moment:
    if len({tuple(own.key for own in moment.indexes) for moment in moments}) > 1:
        raise ModelError(f"stack() needs moments with the same indexes, which these lack: `{list(moments)}`.")
    if any(own.name == index.name for own in moments[0].indexes):
        raise ModelError(f"`{moments[0]}` already has an index named {index.name!r}; give stack() another name=.")
    return Stacked(moments, index)
