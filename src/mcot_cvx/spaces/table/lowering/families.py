"""A stack of like moments as one family.

`stack([E(y.site == k) for k in sites])` means what `E(y.site == Index("k", sites))` does. Only the second shows its
structure, and is lowered in one step. So means that differ in their constants alone become one mean, whose constants
run along the stack's index.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from mcot_cvx.model import moments as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.dtypes import ValueType
from mcot_cvx.model.expressions import Constant, Expr, Index, Ufunc, Where
from mcot_cvx.model.tree import fold, walk

_LONG = 8  # members from which one family is lowered sooner than each member by itself
_MOST_DEPTH = 100  # which the recursion below always has room for


class _FamilyMean(nodes.Mean):
    """A mean whose indexes are in the order of the stack that it stands for."""

    def __init__(self, expression: Expr, member: nodes.Mean, indexes: Sequence[Index]) -> None:
        super().__init__(expression, member.by, member.is_total)
        self._set(indexes=tuple(indexes))


def with_families(moment: nodes.Moment) -> nodes.Moment:
    """The same moment, with one mean in place of each long stack of like means."""
    if not moment.children or not any(map(_is_long_stack, walk(moment))):
        return moment

    def rule(node: nodes.Moment, *children: nodes.Moment) -> nodes.Moment:
        if not children:
            return node
        family = _family_of(node) if _is_long_stack(node) else None
        return node.with_children(children) if family is None else family

    return fold(moment, rule)


def _is_long_stack(node: nodes.Moment) -> bool:
    return isinstance(node, nodes.Stacked) and len(node.children) >= _LONG


def _family_of(stack: nodes.Moment) -> nodes.Mean | None:
    means = [child for child in stack.children if isinstance(child, nodes.Mean)]
    if len(means) < len(stack.children) or any(mean.expression.depth > _MOST_DEPTH for mean in means):
        return None
    if len({(mean.is_total, mean.key[1]) for mean in means}) > 1:
        return None
    index = stack.indexes[-1]
    expression = _side_by_side([mean.expression for mean in means], index)
    if expression is None or expression is means[0].expression:
        return None
    return _FamilyMean(expression, means[0], stack.indexes)


def _side_by_side(expressions: Sequence[Expr], index: Index) -> Expr | None:
    """One expression that is each of these in turn along the index, if they differ only in their constants."""
    by_key: dict[bytes, Expr] = {}

    def keys_of(members: Sequence[Expr]) -> tuple[bytes, ...]:
        by_key.update((member.key, member) for member in members)
        return tuple(member.key for member in members)

    @cache
    def joined(keys: tuple[bytes, ...]) -> Expr | None:
        members = [by_key[key] for key in keys]
        first = members[0]
        if len(set(keys)) == 1:
            return first
        scalars = [member.values for member in members if isinstance(member, Constant) and not member.indexes]
        if len(scalars) == len(members):
            return _constants(scalars, members, index)
        if not all(_is_same_operation(member, first) for member in members):
            return None
        found = [joined(keys_of(operands)) for operands in zip(*(member.children for member in members), strict=True)]
        operands = [operand for operand in found if operand is not None]
        if len(operands) < len(found):
            return None
        if isinstance(first, Ufunc):
            return Ufunc(first.function, operands, first.value_type, all(each.keeps_finite for each in members))
        return Where(operands, first.value_type)

    return joined(keys_of(expressions))


def _constants(scalars: Sequence[Array], members: Sequence[Expr], index: Index) -> Constant | None:
    first = members[0]
    if any(member.is_label != first.is_label or member.value_type.is_long for member in members):
        return None
    return Constant(np.stack(scalars), (index,), ValueType(scalars[0].dtype))


def _is_same_operation(node: Expr, other: Expr) -> bool:
    """Whether both are one operation that works point by point, so that it takes a further index as it comes."""
    if isinstance(node, Ufunc) and isinstance(other, Ufunc):
        return node.function is other.function
    return isinstance(node, Where) and isinstance(other, Where)
