"""Ratios of moments, `N / D`, of which the mean of `f` given a condition `c` is `E(f c) / E(c)`.

Where `D` reads only the source, no plan changes it, and the ratio is an ordinary moment (`Divided`). Otherwise it is a
`Ratio`, which only constants may scale or shift: `a N / D + c = (a N + c D) / D`. A comparison makes `ratio - b` as it
does of any moment, and a declaration then clears the denominator (`Cleared`):

    N / D <= b   is   N - b D <= 0,   provided that D > 0.

So no solver knows of ratios. What is left is to check that `D` is never negative, and is positive under the plan.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model import expressions
from mcot_cvx.model import moments as nodes
from mcot_cvx.model.data import Array, Data
from mcot_cvx.model.dtypes import BOOL
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Column, Expr, Index, as_expression, require_numbers, where
from mcot_cvx.model.known import holds_parameter
from mcot_cvx.model.labels import join_indexes, member_text, shape_of, size_of
from mcot_cvx.model.moment_values import Rescaled, constant_term, filled_moment, means_in, moment_value
from mcot_cvx.model.moments import Known, Mean, Moment, Pending, Plus, Scaled, Term, once_shaped, require_affine
from mcot_cvx.model.partitioned import PartitionedTable
from mcot_cvx.model.populations import StepsTable
from mcot_cvx.model.symbols import Text, ufunc_text
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold, rewritten, walk

_BLOCK_NUMBERS = 1_000_000  # values of an expression of the source that are held at once


class ZeroDenominator(ModelError):
    """A denominator of the source is zero, or not finite."""


class Ratio(Moment):
    """`numerator / denominator`, where the plan changes the denominator. Nothing can be built on top of it."""

    is_affine = False
    shown: Text

    def __init__(self, numerator: Moment, denominator: Moment, shown: Text) -> None:
        indexes = join_indexes([numerator.indexes, denominator.indexes])
        super().__init__((_spread(numerator, indexes), _spread(denominator, indexes)), indexes, shown=shown)

    def text(self, *parts: Text) -> Text:
        return self.shown

    def __add__(self, other: Term) -> Moment:
        return self._shifted(other, 1.0, operator.add)

    def __sub__(self, other: Term) -> Moment:
        return self._shifted(other, -1.0, operator.sub)

    def __mul__(self, other: Term) -> Moment:
        return self._scaled(other, operator.mul)

    def __truediv__(self, other: Term) -> Moment:
        return self._scaled(other, operator.truediv)

    def sel(self, **labels: object) -> Moment:
        return self._part(lambda moment: moment.sel(**labels))

    def __getitem__(self, part: object) -> Moment:
        return self._part(lambda moment: moment[part])

    def _shifted(self, constant: Term, sign: float, operation: Callable[[Moment, Term], Moment]) -> Moment:
        shown = self._shown_after(operation, constant)
        numerator, denominator = self.children
        shift = nodes.as_moment(constant, self.indexes)
        assert isinstance(shift, Known)
        numerator = Plus(numerator, Times(*nodes.on_common_groups(denominator, shift * sign)))
        if holds_parameter(shift.value) or np.isinf(shift.value).any():
            numerator = numerator + _infinite_part(shift) * sign
        return Ratio(numerator, denominator, shown)

    def _scaled(self, constant: Term, operation: Callable[[Moment, Term], Moment]) -> Moment:
        shown = self._shown_after(operation, constant)
        numerator, denominator = self.children
        return Ratio(operation(numerator, constant), denominator, shown)

    def _part(self, select: Callable[[Moment], Moment]) -> Moment:
        shown = _text_of(select(_Shown(self)))
        numerator, denominator = self.children
        return Ratio(select(numerator), select(denominator), shown)

    def _shown_after(self, operation: Callable[[Moment, Term], Moment], constant: Term) -> Text:
        if isinstance(constant, Moment):
            require_affine(self, f"it cannot be combined or compared with `{constant}`")
        return _text_of(operation(_Shown(self), constant))


class _Shown(Moment):
    """Stands for a ratio in an operation that is made only for its checks and its text."""

    shown: Text

    def __init__(self, ratio: Ratio) -> None:
        super().__init__((), ratio.indexes, shown=ratio.shown)

    def text(self, *parts: Text) -> Text:
        return self.shown


class Times(Rescaled):
    """A denominator times a bound. An infinite bound counts as 0 here, and is a constant term instead."""

    def _factor(self) -> Array:
        return np.nan_to_num(constant_term(self.operand, self.values), nan=np.nan, posinf=0, neginf=0)

    def text(self, *parts: Text) -> Text:
        return ufunc_text("multiply", _text_of(self.operand), parts[0])


class Divided(Rescaled):
    """A moment over one that reads only the source. `shown` is its text, if it was not written as a quotient."""

    source: Table | None
    shown: Text | None

    def __init__(self, numerator: Moment, denominator: Moment, source: Table | None, shown: Text | None) -> None:
        super().__init__(numerator, denominator)
        self._set(source=source, shown=shown)

    def _factor(self) -> Array:
        operand = filled_moment(self.operand, self.values)
        denominators = moment_value(operand, partial(_mean_of_source, self.source), self.values)
        is_bad = ~np.isfinite(denominators) | (denominators == 0)
        if is_bad.any():
            member = int(is_bad.argmax())
            cause = "`{}` is not a finite number there. Fill in the missing values of its columns"
            if denominators.flat[member] == 0:
                cause = (
                    "`{}` is 0, as when no row of any weight meets a condition. Leave such a group out of the Source, "
                    "or multiply out, as in total(f) <= bound * total(g)"
                )
            place = member_text(operand.indexes, member)
            raise ZeroDenominator(f"`{self}` has no value{place}: {cause.format(operand)}.")
        return np.asarray(1 / denominators)

    def text(self, *parts: Text) -> Text:
        return self.shown or ufunc_text("divide", parts[0], _text_of(self.operand))


class Cleared(Plus):
    """`N - b D`, the side of a constraint that was written `N / D - b`.

    `D` is kept as a term of weight zero, so that whatever rewrites the side rewrites `D` too.
    """

    def __init__(self, excess: Moment, denominator: Moment) -> None:
        super().__init__(excess, denominator * 0.0)

    @property
    def denominator(self) -> Moment:
        return self.children[1].children[0]

    def loosened(self, amounts: Data, sign: float = 1.0) -> "Cleared":
        """The side of `sign * (N / D - b) <= amounts`."""
        return Cleared(self.children[0] * sign - self.denominator * amounts, self.denominator)

    def text(self, *parts: Text) -> Text:
        return parts[0]


def cleared(side: Moment) -> Moment:
    """The linear side of a constraint."""
    return Cleared(*side.children) if isinstance(side, Ratio) else side


def denominator_of(sides: Sequence[Moment]) -> Moment | None:
    """That of a constraint on a `Ratio`. It has the constraint's indexes, and is the same on both sides of `abs`."""
    side = sides[0]
    return side.denominator if isinstance(side, Cleared) else None


def emptied_text(title: str, sides: Sequence[Moment], member: int, outcome: str) -> str:
    """The end of a sentence on a plan that meets a ratio's row by a denominator of about zero."""
    return (
        f"makes the denominator of {title}, `{denominator_of(sides)}`, zero or nearly so"
        f"{member_text(sides[0].indexes, member)}, and {outcome}. Keep that denominator above some level with a "
        "further constraint. Or, to accept a denominator of zero, multiply out: E(f) <= bound * E(g)."
    )


@once_shaped
def quotient(numerator: Moment, denominator: Moment, shown: Text | None = None) -> Moment:
    """`numerator / denominator`. `shown` is its text, if it was not written so."""
    for moment in (numerator, denominator):
        require_affine(moment, "it cannot be part of another")
    written = shown or ufunc_text("divide", _text_of(numerator), _text_of(denominator))
    numerator, denominator = nodes.on_common_groups(numerator, denominator)
    means = means_in(denominator)
    if any(mean.expression.choice is not None for mean in means):
        return Ratio(numerator, denominator, written)
    if all(source_of(mean) is not None or not mean.is_total for mean in means):
        return _over_source(numerator, denominator, shown, None)
    # A total of a constant counts the agents of the numerator's source, or else those of the Problem's.
    sources = {source.token: source for source in map(source_of, means_in(numerator)) if source is not None}
    if len(sources) == 1:
        return _over_source(numerator, denominator, shown, *sources.values())
    return Pending(partial(_over_source, numerator, denominator, shown), (), written.text)


def _over_source(numerator: Moment, denominator: Moment, shown: Text | None, source: Table | None) -> Moment:
    tables = [source, *map(source_of, means_in(denominator))]
    if all(table is None or table.has_rows for table in tables):
        return Divided(numerator, denominator, source, shown)
    # The mean of a SampledSource is estimated along with the plan.
    return Ratio(numerator, denominator, shown or ufunc_text("divide", _text_of(numerator), _text_of(denominator)))


def conditional(mean_of: Callable[[Expr], Moment], value: Expr, given: object) -> Moment:
    """`E(value, given=given)`, where `mean_of` takes an expression to its mean, in any groups."""
    condition = _as_condition(given)
    require_numbers("a moment", value)
    # A value may be missing, or undefined, where the condition fails.
    product = value * condition if value.is_finite else where(condition, value, 0.0)
    shown = Text(f"{repr(mean_of(value)).removesuffix(')')}, given={condition})")
    result = quotient(mean_of(product), mean_of(condition), shown)
    if not isinstance(result, Pending):
        return result
    return Pending(partial(nodes.bind, result), (), shown.text) if result.children else result


def _as_condition(given: object) -> Expr:
    if isinstance(given, Moment | nodes.Constraint):
        raise ModelError(f"given= takes a condition on one agent, such as y.p > 0.5, not `{given}`.")
    condition = as_expression(given)
    if condition.value_type.dtype == BOOL:
        return condition
    if isinstance(condition, Column) and _is_at_hand(condition) and np.isin(condition.levels, (0, 1)).all():
        return condition
    raise ModelError(
        f"given= takes a condition, or a column of 0 and 1, and `{condition}` is neither. Compare it, as in "
        "given=y.p > 0.5. For a weighted mean write E(weight * f) / E(weight)."
    )


def negativity(denominator: Moment, measure: Callable[[Expr], Expr], where: str) -> Moment:
    """A moment that is zero under every plan only if the denominator is made of parts that are never negative.

    `measure(g)` must be positive where `g` is negative, and zero elsewhere.
    """
    for node in walk(denominator):
        if _subtracts(node):
            raise ModelError(
                f"The denominator of {where}, `{denominator}`, subtracts, so it is not known to be positive. Write it "
                "as one mean, as in E(1 - g), of what is negative on no allowed choice."
            )

    def leaf(node: Moment) -> Moment:
        if isinstance(node, Mean):
            return Mean(_negative_parts(node.expression, measure, where), node.by, node.is_total, node.part)
        return Known(np.zeros(shape_of(node.indexes)), node.indexes)

    return rewritten(denominator, leaf)


def _subtracts(node: Moment) -> bool:
    if isinstance(node, Scaled):
        return bool((node.factor < 0).any())
    if isinstance(node, nodes.Mapped):
        return bool((node.matrix.data < 0).any())
    if isinstance(node, Known):
        if holds_parameter(node.value):
            raise ModelError(f"In a denominator, `{node}` must stand inside the mean, as in E(g + {node}).")
        return bool((constant_term(node, {}) < 0).any())
    return isinstance(node, nodes.Difference)


def _negative_parts(expression: Expr, measure: Callable[[Expr], Expr], where: str) -> Expr:
    """Over steps a cell is a whole path, so each term of a sum over the steps is measured by itself."""
    choice = expression.choice
    measured = measure(expression)
    if not isinstance(choice, StepsTable):
        return measured
    try:
        choice.require_sum(measured, where)
    except ModelError:
        pass
    else:
        return measured
    if isinstance(expression, expressions.Sum | expressions.Take):
        return expression.rebuilt([_negative_parts(expression.children[0], measure, where)])
    if isinstance(expression, expressions.Where):
        return expression.rebuilt(
            [expression.children[0], *(_negative_parts(child, measure, where) for child in expression.children[1:])]
        )
    if isinstance(expression, expressions.Ufunc) and expression.function in (np.add, np.multiply, np.divide):
        left, right = (_negative_parts(child, measure, where) for child in expression.children)
        return 1.0 * left + right
    raise ModelError(
        f"The denominator of {where} has `{expression}`, which is not known to be positive on every path. Write it as "
        "a sum over the steps of what is never negative, as in (1 - y.on).sum(t)."
    )


def is_never_negative(expression: Expr) -> bool:
    """Whether its form, and its columns' values, show that with no visit to the cells."""

    def rule(node: Expr, *operands: bool) -> bool:
        if node.value_type.dtype == BOOL:
            return True
        if isinstance(node, expressions.Constant | Index):
            return not node.is_label and not (node.values < 0).any()
        if isinstance(node, Column):
            return _is_at_hand(node) and not node.is_label and not (node.levels < 0).any()
        if isinstance(node, expressions.Where):
            return all(operands[1:])
        if not isinstance(node, expressions.Ufunc):
            return isinstance(node, expressions.Sum | expressions.Take) and operands[0]
        if node.function is np.power and isinstance(node.children[1], expressions.Constant):
            return operands[0] or not (node.children[1].values % 2).any()
        if node.function is np.maximum:
            return any(operands)
        if node.function in (np.add, np.multiply, np.divide, np.minimum, np.power):
            return all(operands)
        return node.function in (np.absolute, np.exp, np.square, np.sqrt, np.hypot)

    return fold(expression, rule)


def _is_at_hand(column: Column) -> bool:
    return column.table.has_rows and not isinstance(column.table, PartitionedTable)


def _spread(moment: Moment, indexes: Sequence[Index]) -> Moment:
    """The moment with exactly these indexes, in this order."""
    if [index.name for index in moment.indexes] == [index.name for index in indexes]:
        return moment
    return _Spread(Known(np.zeros(shape_of(indexes)), indexes), moment)


class _Spread(Plus):
    def text(self, *parts: Text) -> Text:
        return parts[1]


def _infinite_part(bound: Known) -> Known:
    value = bound.value
    if isinstance(value, Expr):
        return Known(where(np.isinf(value), value, 0.0), bound.indexes)
    infinite = value - np.nan_to_num(cast(Array, value), posinf=0, neginf=0)
    return Known(np.asarray(infinite) if isinstance(value, np.ndarray) else infinite, bound.indexes)


def _text_of(moment: Moment) -> Text:
    return fold(moment, lambda node, *parts: node.text(*parts).shortened())


def source_of(mean: Mean) -> Table | None:
    return mean.expression.source if mean.by is None else mean.by.source


def _mean_of_source(default: Table | None, mean: Mean) -> Array:
    """The value of a mean that reads no choice."""
    source = source_of(mean)
    if source is None and not mean.is_total:
        return evaluate(mean.expression)[..., 0, 0]
    source = default if source is None else source
    assert source is not None
    if isinstance(source, PartitionedTable):
        sums = np.sum(source.ask(_weighted_sums, source.partitions, mean), axis=0)
    else:
        sums = _weighted_sums(source, mean)
    if not mean.is_total:
        sums = np.divide(sums, sums[:, -1:], out=np.zeros(sums.shape), where=sums[:, -1:] > 0)
    return sums[:, :-1].reshape(shape_of(mean.indexes))


def _weighted_sums(rows: Table, mean: Mean) -> Array:
    """For each group, the weighted sum of each member of the expression and, last, the weight."""
    members = size_of(mean.expression.indexes)
    sums = np.zeros((size_of(mean.indexes) // members, members + 1))
    groups = np.zeros(len(rows), dtype=int)
    if mean.by is not None:
        groups = mean.by.numbers(rows)
    step = max(1, _BLOCK_NUMBERS // members)
    for first in range(0, len(rows), step):
        block = rows if step >= len(rows) else rows.take(slice(first, first + step))
        shape = (*shape_of(mean.expression.indexes), len(block))
        values = np.broadcast_to(evaluate(mean.expression, block)[..., 0], shape)
        values = np.where(block.weights > 0, values.reshape(members, -1), 0.0) * block.weights
        for member, terms in enumerate([*values, block.weights]):
            sums[:, member] += np.bincount(groups[first : first + step], terms, len(sums))
    return sums


nodes.RATIOS.update(quotient=quotient, conditional=conditional)
