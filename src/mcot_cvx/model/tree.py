"""Immutable tree nodes, and traversal without recursion: a `sum()` of many terms is a very deep tree."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from typing import TYPE_CHECKING, Any, Self, TypeVar

from mcot_cvx.config import settings
from mcot_cvx.errors import ModelError, TooLargeError

T = TypeVar("T")
N = TypeVar("N", bound="Node")


class Frozen:
    """Refuses assignment. Constructors write through `_set`."""

    # pandas hands `series <= node` to the node only if it outranks a DataFrame.
    __pandas_priority__ = 5000

    def _set(self, **attributes: object) -> None:
        self.__dict__.update(attributes)

    if not TYPE_CHECKING:  # which would then take any attribute for a real one

        def __getattr__(self, name: str) -> object:
            if name == "coords":  # xarray's operators defer to nothing, and ask this of the other operand first
                raise ModelError(
                    f"A DataArray cannot stand on the left of `{self}`, since xarray would drop its labels. "
                    "Put it on the right, or use its .to_series()."
                )
            raise self._no_attribute(name)

    def _no_attribute(self, name: str) -> AttributeError:
        return AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable, so {name!r} cannot be deleted.")


class Node(Frozen):
    children: tuple[Any, ...]
    depth: int

    def __init__(self, children: Iterable["Node"] = ()) -> None:
        children = tuple(children)
        depth = 1 + max([child.depth for child in children], default=0)
        if depth > settings.max_depth:
            raise TooLargeError(
                f"This expression is more than {settings.max_depth:,} operations deep. Write long sums with "
                "an Index and .sum(index), or raise mcot_cvx.settings.max_depth."
            )
        self.__dict__.update(children=children, depth=depth)

    def with_children(self, children: Iterable["Node"]) -> Self:
        """The same operation on other operands, which must range over the same indexes."""
        twin = copy(self)
        Node.__init__(twin, children)
        return twin


def walk(*roots: N, is_leaf: Callable[[N], bool] | None = None) -> list[Any]:
    """Every node once, children before their parents. Nothing below a node that `is_leaf` is visited."""
    order: list[N] = []
    seen: set[int] = set()
    stack: list[N | None] = list(reversed(roots))  # a None lies on each node whose children are being visited
    while stack:
        node = stack.pop()
        if node is None:
            order.append(stack.pop())  # type: ignore[arg-type]
        elif id(node) not in seen:
            seen.add(id(node))
            if not node.children or (is_leaf is not None and is_leaf(node)):
                order.append(node)
            else:
                stack += (node, None, *node.children[::-1])
    return order


def fold(root: N, rule: Callable[..., T], is_leaf: Callable[[N], bool] | None = None) -> T:
    """The root's `rule(node, *results of its children)`. A result is dropped once its last parent has it."""
    if not root.children:
        return rule(root)
    order = walk(root, is_leaf=is_leaf)
    operands = [[] if is_leaf and is_leaf(node) else list(map(id, node.children)) for node in order]
    last_use = {child: step for step, children in enumerate(operands) for child in children}
    results: dict[int, T] = {}
    for step, (node, children) in enumerate(zip(order, operands, strict=True)):
        results[id(node)] = rule(node, *map(results.__getitem__, children))
        for child in children:
            if last_use[child] == step:
                results.pop(child, None)
    return results[id(root)]


def rewritten(root: N, rule: Callable[[N], N], inner: Callable[[N], N] | None = None) -> N:
    """The tree with each leaf replaced by what `rule` makes of it, and then each other node by what `inner` does.

    What does not change is shared.
    """

    def rebuild(node: N, *children: N) -> N:
        if not children:
            return rule(node)
        is_same = all(new is old for new, old in zip(children, node.children, strict=True))
        rebuilt = node if is_same else node.with_children(children)
        return rebuilt if inner is None else inner(rebuilt)

    return fold(root, rebuild)


def children_first(owner: object, roots: Iterable[Node]) -> tuple[object, ...]:
    """A `__reduce__` for what holds these trees. Their nodes are pickled bottom up, so pickling never recurses."""
    return _blank, (type(owner), walk(*roots)), vars(owner)


def _blank(kind: type, nodes: list[Node]) -> object:
    return object.__new__(kind)


def leaves_of(nested: object) -> Iterator[object]:
    """What nested lists, tuples and dicts hold, such as the arguments of a call, in the order of `with_leaves`."""
    if isinstance(nested, list | tuple | dict):
        for part in nested.values() if isinstance(nested, dict) else nested:
            yield from leaves_of(part)
    else:
        yield nested


def with_leaves(nested: object, replace: Callable[[object], object]) -> Any:
    """The same nested lists and tuples, with `replace(leaf)` in place of each leaf."""
    if type(nested) in (list, tuple) and isinstance(nested, list | tuple):
        return type(nested)(with_leaves(part, replace) for part in nested)
    return replace(nested)


def with_arguments(
    arguments: Sequence[object], options: dict[str, object], replace: Callable[[object], object]
) -> tuple[list[Any], dict[str, Any]]:
    """`with_leaves` for the positional and the named arguments of a call."""
    positional = with_leaves(list(arguments), replace)
    return positional, {name: with_leaves(value, replace) for name, value in options.items()}
