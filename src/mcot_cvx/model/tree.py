"""Immutable tree nodes, and traversal without recursion: a `sum()` of many terms is a very deep tree."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from mcot_cvx.config import settings
from mcot_cvx.errors import TooLargeError

T = TypeVar("T")


class Frozen:
    """Refuses assignment. Constructors write through `_set`."""

    # pandas hands `series <= node` to the node only if it outranks a DataFrame.
    __pandas_priority__ = 5000

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable, so {name!r} cannot be deleted.")


class Node(Frozen):
    children: tuple[Any, ...]
    depth: int

    def __init__(self, children: Iterable["Node"] = ()) -> None:
        children = tuple(children)
        depth = 1 + max((child.depth for child in children), default=0)
        if depth > settings.max_depth:
            raise TooLargeError(
                f"This expression is more than {settings.max_depth:,} operations deep. Write long sums with "
                "an Index and .sum(index), or raise mcot_cvx.settings.max_depth."
            )
        self._set(children=children, depth=depth)


def walk(*roots: Node, is_leaf: Callable[[Any], bool] | None = None) -> list[Any]:
    """Every node once, children before their parents."""
    order: list[Node] = []
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            if is_leaf is None or not is_leaf(node):
                stack.extend((child, False) for child in reversed(node.children))
    return order


def fold(root: Node, rule: Callable[..., T], is_leaf: Callable[[Any], bool] | None = None) -> T:
    """The root's `rule(node, *results of its children)`. A result is dropped once its last parent has it."""
    order = walk(root, is_leaf=is_leaf)
    below = [() if is_leaf is not None and is_leaf(node) else node.children for node in order]
    waiting = Counter(id(child) for children in below for child in children)
    results: dict[int, T] = {}
    for node, children in zip(order, below, strict=True):
        results[id(node)] = rule(node, *(results[id(child)] for child in children))
        for child in children:
            waiting[id(child)] -= 1
            if not waiting[id(child)]:
                del results[id(child)]
    return results[id(root)]


def children_first(owner: Any, roots: Iterable[Node]) -> tuple[Any, ...]:
    """A `__reduce__` for what holds these trees. Their nodes are pickled bottom up, so pickling never recurses."""
    return _blank, (type(owner), walk(*roots)), vars(owner)


def _blank(kind: type, nodes: list[Node]) -> Any:
    return object.__new__(kind)
