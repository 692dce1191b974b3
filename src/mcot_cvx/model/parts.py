"""Several declarations as one, under shared constraints.

With part `k` holding the share `s_k` of the raw weight, the joint problem is

    minimise  Σ_k s_k (E_k[cost_k] + ε KL_k + own penalties_k) + shared penalties.

So a part's own prices and penalties enter times its share, and its own multipliers are the joint ones over its share.
Each `E` or `total` stays a sum over one part's rows, which `Mean.part` names.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd

from mcot_cvx.config import refusing_memory_errors
from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Function, Requirement
from mcot_cvx.model.data import Array, listing
from mcot_cvx.model.declaration import Declaration, parameters_used, read_moment, read_requirements
from mcot_cvx.model.expressions import Expr, Index
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moment_values import Rescaled, means_in
from mcot_cvx.model.moments import Known, Mean, Moment, Pending, Plus, bind
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.symbols import Text, call_text
from mcot_cvx.model.table import Table
from mcot_cvx.model.templates import Template
from mcot_cvx.model.tree import fold, rewritten

if TYPE_CHECKING:
    import cvxpy as cp


class ByPart(Expr):
    """An expression for each of some parts, each on its own tables. Its mean weighs theirs by the parts' shares."""

    names: tuple[str, ...]

    def __init__(self, expressions: Mapping[str, Expr]) -> None:
        super().__init__(list(expressions.values()), list(expressions), indexes=(), names=tuple(expressions))

    def _inherit(self) -> None:
        children = self.children
        self._set(source=None, choice=None, key=b"".join([self._identity, *(child.key for child in children)]))
        self._set(is_finite=all(child.is_finite for child in children))
        self._set(has_parameter=any(child.has_parameter for child in children))
        self._set(precision=max(child.precision for child in children))

    def text(self, *parts: Text) -> Text:
        return call_text("by_part", *parts)


def _by_part(expressions: Mapping[str, Expr | None]) -> ByPart | None:
    given = {name: expression for name, expression in expressions.items() if expression is not None}
    return ByPart(given) if given else None


def _expressions_in(expression: Expr | None) -> dict[str, Expr]:
    """Of a `ByPart`, by name."""
    if expression is None:
        return {}
    assert isinstance(expression, ByPart)
    return dict(zip(expression.names, expression.children, strict=True))


class JoinedTable(Table):
    """The sources or the choices of all parts, end to end, without their columns."""

    space: ClassVar[str] = "parts"
    tables: tuple[Table, ...]

    def __init__(self, symbol: Literal["x", "y"], tables: Sequence[Table]) -> None:
        vars(self).update(symbol=symbol, tables=tuple(tables), columns={}, token=b"".join(t.token for t in tables))

    def __len__(self) -> int:
        """All rows of the sources, but the choices of the part that has most."""
        sizes = [len(table) for table in self.tables]
        return sum(sizes) if self.symbol == "x" else max(sizes)

    @property
    def axes(self) -> tuple[Index, ...]:
        """Those of the part that has the most steps."""
        return max((table.axes for table in self.tables), key=shape_of)

    @cached_property
    def total_weight(self) -> float:
        return sum(table.total_weight for table in self.tables)

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return np.concatenate([table.weights for table in self.tables])

    @cached_property
    def labels(self) -> pd.Index:  # type: ignore[override]
        return pd.RangeIndex(len(self))

    def require_method(self, method: str) -> None:
        if method == "sampled":
            raise ModelError("method='sampled' cannot solve a Joint. Use 'dual', on rows that you draw yourself.")
        for table in self.tables:
            table.require_method(method)


class Part(NamedTuple):
    """One part of a joint problem, as an ordinary declaration.

    Attributes
    ----------
    declaration
        With the part's own requirements as it stated them, and with its own terms of each shared one that reads it.
    rows
        Where its rows stand in the joint source.
    names
        For each of those requirements, by its joint name, its name in `declaration`.
    """

    name: str
    declaration: Declaration
    share: float
    rows: slice
    names: Mapping[str, str]

    @property
    def shared(self) -> frozenset[str]:
        """The names of the requirements that are not its own."""
        return frozenset(name for name, own_name in self.names.items() if name == own_name)


@dataclass(frozen=True, eq=False, kw_only=True)
class JointDeclaration(Declaration):
    """Its requirements are the shared ones and then each part's own, scaled by its share and named "part.name".

    `cost` is a `ByPart`, and so are `allowed` and `reference` if any part has one.
    """

    stated: Mapping[str, Declaration]  # each part as its Problem declared it

    @cached_property
    def parts(self) -> dict[str, Part]:
        """They follow the joint fields, so a solver may replace those as it would in any declaration."""
        read: dict[str, list[Requirement]] = {name: [] for name in self.stated}
        for entry in self.requirements:
            sides = [self.split(side) for side in entry.sides]
            for name in dict.fromkeys(chain.from_iterable(sides)):
                pairs = zip(sides, entry.sides, strict=True)
                read[name].append(replace(entry, sides=tuple(own.get(name, _zero(side)) for own, side in pairs)))
        cost, allowed, reference = map(_expressions_in, (self.cost, self.allowed, self.reference))
        parts = {}
        first = 0
        for name, stated in self.stated.items():
            own = {qualified(name, entry.name): entry for entry in stated.requirements}
            entries = {entry.name: replace(own.get(entry.name, entry), sides=entry.sides) for entry in read[name]}
            given = (cost[name], allowed.get(name), reference.get(name))
            requirements = tuple(entries.values())
            lowered_with: tuple[str, ...] = ()
            if self.lowered_with:
                lowered_with = parameters_used(requirements, [each for each in given if each is not None])[1]
            declaration = Declaration(stated.source, stated.choice, *given, requirements, self.parameters, lowered_with)
            rows = slice(first, first + len(stated.source))
            names = {key: entry.name for key, entry in entries.items()}
            parts[name] = Part(name, declaration, self.share(name), rows, names)
            first = rows.stop
        return parts

    def with_values(self, values: Values) -> Declaration:
        if not self.lowered_with:
            return self
        stated = {name: part.with_values(values) for name, part in self.stated.items()}
        return replace(super().with_values(values), stated=stated)  # type: ignore[call-arg]

    def stating(self, name: str) -> Declaration:
        owners = (part for part in self.parts.values() if name in part.names.keys() - part.shared)
        return next((self.stated[part.name] for part in owners), self)

    def bind(self, moment: object, where: str) -> Moment:
        return _bind(self.stated, moment, where)

    def split(self, moment: Moment) -> dict[str, Moment]:
        """For each part that a moment reads, its terms. Constants are kept only where all terms are one part's."""

        def terms(node: Moment, *children: dict[str, Moment]) -> dict[str, Moment]:
            if isinstance(node, Mean):
                return self._terms_of(node)
            found: dict[str, Moment] = {}
            changed: Iterable[str] = chain.from_iterable(children)
            if isinstance(node, Plus) and all(_names(child) in ([], _names(node)) for child in node.children):
                found = children[0] | children[1]  # so a long sum is not rebuilt for each of its parts
                spread = (
                    own for own, child in zip(children, node.children, strict=True) if _names(child) != _names(node)
                )
                changed = chain(children[0].keys() & children[1].keys(), *spread)
            for name in changed:
                pairs = zip(children, node.children, strict=True)
                found[name] = node.with_children(own[name] if name in own else _zero(child) for own, child in pairs)
            return found

        owners = {mean.part for mean in means_in(moment)}
        if len(owners) == 1 and (name := owners.pop()) is not None:
            return {name: moment}
        return fold(moment, terms)

    def _terms_of(self, mean: Mean) -> dict[str, Moment]:
        """A mean of a `ByPart`, or of a constant, is over all agents. Only the package itself makes those."""
        expression = mean.expression
        if mean.part is not None:
            return {mean.part: mean}
        if expression.source is not None or expression.choice is not None or mean.by is not None:
            return self.split(self.bind(mean, "The problem"))
        own = _expressions_in(expression) if isinstance(expression, ByPart) else dict.fromkeys(self.stated, expression)
        means = {name: Mean(each, None, mean.is_total, name) for name, each in own.items()}
        return {name: each if mean.is_total else each * self.share(name) for name, each in means.items()}

    def share(self, name: str) -> float:
        return self.stated[name].source.total_weight / self.source.total_weight


def _names(moment: Moment) -> list[str]:
    return [index.name for index in moment.indexes]


def _zero(like: Moment) -> Moment:
    return Known(np.zeros(shape_of(like.indexes)), like.indexes)


def qualified(part: str, name: str) -> str:
    """The joint name of a part's own constraint or penalty."""
    return f"{part}.{name}"


@refusing_memory_errors("The declaration")
def declare_joint(stated: Mapping[str, Declaration], constraints: object, penalties: object) -> JointDeclaration:
    for name, part in stated.items():
        part.require_rows(f"part {name!r} of a Joint", "Draw its rows and choices yourself.")
    source = JoinedTable("x", [part.source for part in stated.values()])
    choice = JoinedTable("y", [part.choice for part in stated.values()])
    shared = read_requirements(constraints, penalties, partial(_bind, stated))
    stated = _with_own_variables(stated, shared)
    shared_names = {entry.name for entry in shared}
    requirements = {entry.name: entry for entry in shared}
    for name, part in stated.items():
        share = part.source.total_weight / source.total_weight
        for entry in part.requirements:
            if entry.name in shared_names:
                raise ModelError(
                    f"Part {name!r} has a {entry.title} of its own, and the Joint shares one of that name. A part "
                    "tells them apart by name, so rename one."
                )
            joined = _scaled(entry, name, share)
            if requirements.setdefault(joined.name, joined) is not joined:
                raise ModelError(
                    f"The {entry.title} of part {name!r} is called {joined.name!r} in the Joint, and so is another. "
                    "Rename one."
                )
    entries = tuple(requirements.values())
    cost = ByPart({name: part.cost for name, part in stated.items()})
    allowed = _by_part({name: part.allowed for name, part in stated.items()})
    reference = _by_part({name: part.reference for name, part in stated.items()})
    used = parameters_used(entries, [each for each in (cost, allowed, reference) if each is not None])
    return JointDeclaration(source, choice, cost, allowed, reference, entries, *used, stated=dict(stated))


def _with_own_variables(stated: Mapping[str, Declaration], shared: Sequence[Requirement]) -> dict[str, Declaration]:
    """The parts, with copies of the CVXPY variables that an earlier part has too.

    One `Penalty` may serve several parts, and its auxiliary variable must not tie them together.
    """
    in_shared = {variable.id for variable in _auxiliaries(shared)}
    users: dict[int, str] = {}
    parts = dict(stated)
    for name, part in stated.items():
        repeated = [each for each in _auxiliaries(part.requirements) if users.setdefault(each.id, name) != name]
        for variable in repeated:
            if variable.id in in_shared:
                raise ModelError(
                    f"The CVXPY variable {variable.name()} is in a shared function, and in those of both "
                    f"{users[variable.id]!r} and {name!r}. Give each part a variable of its own."
                )
        if repeated:
            copies = {each.id: deepcopy(each) for each in repeated}  # which CVXPY takes for new ones
            leaves: dict[int, cp.Expression] = {id(each): copies[each.id] for each in repeated}
            parts[name] = replace(part, requirements=tuple(_with_leaves(entry, leaves) for entry in part.requirements))
    return parts


def _with_leaves(entry: Requirement, leaves: "dict[int, cp.Expression]") -> Requirement:
    if not isinstance(entry.function, Template):
        return entry
    return replace(entry, function=entry.function.with_leaves(leaves))


def _auxiliaries(requirements: Sequence[Requirement]) -> list["cp.Variable"]:
    return [
        each for entry in requirements if isinstance(entry.function, Template) for each in entry.function.auxiliaries
    ]


def _scaled(entry: Requirement, part: str, share: float) -> Requirement:
    """A part's own requirement, as the joint problem has it."""
    function = entry.function
    if entry.kind == "penalty" and function is not None and share != 1:
        function = Template(partial(_times, share, function), shape_of(entry.indexes))
    sides = tuple(of_part(side, part) for side in entry.sides)
    return replace(entry, name=qualified(part, entry.name), sides=sides, function=function, price=share * entry.price)


def _times(share: float, function: Function, moment: "cp.Expression") -> object:
    return share * function(moment)  # type: ignore[operator]


def of_part(moment: Moment, part: str) -> Moment:
    """The moment with each of its means over that part's rows."""

    def leaf(node: Moment) -> Moment:
        return Mean(node.expression, node.by, node.is_total, part) if isinstance(node, Mean) else node

    return _with_means(moment, leaf)


def _with_means(moment: Moment, rule: Callable[[Moment], Moment]) -> Moment:
    """`rewritten`, and so are the means in a factor that hold a Parameter, since a gradient sums over their rows."""

    def in_factor(leaf: Moment) -> Moment:
        return rule(leaf) if isinstance(leaf, Mean) and leaf.expression.has_parameter else leaf

    def inner(node: Moment) -> Moment:
        if isinstance(node, Rescaled) and node.parameters:
            return node.with_operand(_with_means(node.operand, in_factor), node.values)
        return node

    return rewritten(moment, rule, inner)


def _bind(stated: Mapping[str, Declaration], given: object, where: str) -> Moment:
    """The moment with every group known, and with the part of every mean."""

    def shaped(node: Moment, *children: Moment) -> Moment:
        if not isinstance(node, Pending):
            return node
        if children:  # only a leaf reads the source
            return node.build(None, *children)
        candidates = {}
        for name, part in stated.items():
            with suppress(ModelError):  # it lacks the column
                mean = bind(node, part.source)
                if _tables_in(mean) <= _tables_of(part):
                    candidates[name] = mean
        return candidates[_only(list(candidates), node, where)]

    def placed(node: Moment) -> Moment:
        if not isinstance(node, Mean) or isinstance(node.expression, ByPart):
            return node
        tokens = _tables_in(node)
        candidates = [name for name, part in stated.items() if tokens <= _tables_of(part)]
        name = node.part if node.part in candidates else _only(candidates, node, where)
        return of_part(stated[name].bind(node, where), name)

    moment = fold(read_moment(given, where), shaped, is_leaf=lambda node: not isinstance(node, Pending))
    return _with_means(moment, placed)


def _tables_of(part: Declaration) -> set[bytes]:
    return {part.source.token, part.choice.token}


def _tables_in(moment: Moment) -> set[bytes]:
    expressions = [each for mean in means_in(moment) for each in (mean.expression, mean.by) if each is not None]
    return {table.token for each in expressions for table in (each.source, each.choice) if table is not None}


def _only(candidates: Sequence[str], mean: Moment, where: str) -> str:
    if not candidates:
        raise ModelError(
            f"{where} uses `{mean}`, which fits no part of the Joint. Each E() or total() reads the Source and the "
            "Choice of one part: build it from the same objects as that Problem, and add the moments of different "
            "parts outside it."
        )
    if len(candidates) > 1:
        raise ModelError(
            f"{where} uses `{mean}`, which could be about any of the parts {listing(candidates)}. Let it read a column "
            "of a Source or a Choice that only one of them has, or give each part a Source and a Choice of its own."
        )
    return candidates[0]
