"""A batch as one problem: the rows are repeated for each member, and each moment is taken by member.

With `B` members the value is the mean of theirs, so a soft constraint's price is divided by `B`, and member `b`'s plan
is `B` times its block of rows. Each place where a Parameter stands becomes a `_Slot`, a new Parameter that holds what
all members have there. Only member `b`'s value depends on its own entries of a slot, so the gradient of
`Σ_b v_b value_b` is that of the mean, times `B v_b`.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse, special

from mcot_cvx.analysis.batches.members import Cotangents, Output, Solved, Together, by_kind, layer_gradients, result_of
from mcot_cvx.errors import ModelError
from mcot_cvx.model import moments as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration, parameters_used
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Column, Deferred, Expr, Index, Matrix, Placeholder
from mcot_cvx.model.formula_rates import Linearised, like
from mcot_cvx.model.grouping import Grouping
from mcot_cvx.model.known import numbers_of
from mcot_cvx.model.labels import shape_of, size_of
from mcot_cvx.model.moment_values import Rescaled, means_in
from mcot_cvx.model.moments import Known, Mean, Moment
from mcot_cvx.model.parameters import Parameter, Quantity, Value, Values, filled, parameters_of, quantity_value
from mcot_cvx.model.ratios import Cleared
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold, rewritten, walk
from mcot_cvx.results.solution import Solution, record_of

_POSITION = "batch position"  # the name of the column, and of the index
_SMALL = 20_000  # numbers of a member: from here on a pass over them takes longer than the Python around it
_ALONG_ONE_INDEX = (nodes.Summed, nodes.Cumulative, nodes.Difference)


def can_stack(declaration: Declaration, outputs: Sequence[Output]) -> bool:
    """Whether it is a small table of dense data, under linear constraints that all members scale alike."""
    if type(declaration.source) is not Table or type(declaration.choice) is not Table:
        return False
    if any(entry.function is not None for entry in declaration.requirements):
        return False
    moments = _moments_of(declaration, outputs)
    if any(isinstance(node, Rescaled) and node.parameters for node in walk(*moments)):
        return False
    given = [declaration.cost, declaration.allowed, declaration.reference]
    given += [mean.expression for mean in means_in(*moments)]
    numbers = 1  # on each cell, where a Parameter is written out
    for node in walk(*(each for each in given if each is not None)):
        if isinstance(node, Matrix) and not isinstance(node.values, np.ndarray):
            return False
        if node.has_parameter:
            numbers = max(numbers, size_of(node.indexes))
    return len(declaration.source) * len(declaration.choice) * numbers <= _SMALL


def _moments_of(declaration: Declaration, outputs: Sequence[Output]) -> list[Moment]:
    sides = [side for entry in declaration.requirements for side in entry.sides]
    return sides + [each for each in outputs if isinstance(each, Moment)]


@dataclass(frozen=True, eq=False)
class _Slot:
    """A place where a quantity stands. `arranged` gives what one member's value of it makes there."""

    parameter: Parameter
    quantity: Deferred
    arranged: Callable[[Value], Array]
    is_on_cells: bool  # then the members' rows follow each other along the first axis

    def filled(self, members: Sequence[Values]) -> tuple[Array, Array]:
        """The slot's value, and for each of a member's entries in it the flat place in that member's quantity."""
        values = [quantity_value(self.quantity, own) for own in members]
        numbered = np.arange(np.size(values[0])).reshape(np.shape(values[0]))
        places = self.arranged(like(values[0], numbered)).astype(np.intp)
        value = np.array([np.asarray(each).ravel() for each in values]).take(places, axis=1)
        return value.reshape(-1, *places.shape[1:]) if self.is_on_cells else value, places

    def pulled_back(
        self, cotangent: Array, places: Array, members: Sequence[Values], names: Collection[str]
    ) -> dict[str, Array]:
        """Each member's gradient in those of these Parameters that the quantity reads."""
        shape = np.shape(quantity_value(self.quantity, members[0]))
        size = int(np.prod(shape))
        entries = size * np.arange(len(members))[:, None] + places.ravel()
        summed = np.bincount(entries.ravel(), cotangent.ravel(), size * len(members)).reshape(-1, *shape)
        if isinstance(self.quantity, Parameter):
            return {self.quantity.name: summed}
        assert isinstance(self.quantity, Quantity)
        pairs = zip(members, summed, strict=True)
        found = [dict(Linearised(self.quantity, values, names).pulled(own)) for values, own in pairs]
        gradient = {name: np.stack([own[name] for own in found]) for name in found[0] if name in names}
        if not all(np.isfinite(each).all() for each in gradient.values()):
            raise ModelError(f"`{self.quantity}` has no derivative at the values of some member.")
        return gradient


def _placed(node: Placeholder, value: Value) -> Array:
    """Shaped (*indexes, rows, choices), as `evaluate` gives it."""
    stand_in = Parameter(str(node), value)
    leaf = filled(type(node)(stand_in, node.indexes, node.source, node.choice, node.is_operand), {})
    return evaluate(leaf, node.source, node.choice)


def _on_cells(node: Placeholder, cells: tuple[int, int], value: Value) -> Array:
    values = np.moveaxis(_placed(node, value), (-2, -1), (0, 1))
    return np.broadcast_to(values, (*cells, *values.shape[2:]))


def _along_indexes(node: Placeholder, value: Value) -> Array:
    return np.broadcast_to(_placed(node, value)[..., 0, 0], shape_of(node.indexes))


class Stacked:
    """`names` are those of the Parameters that differ between the members."""

    def __init__(
        self, declaration: Declaration, epsilon: float, outputs: Sequence[Output], names: Collection[str], size: int
    ) -> None:
        self.size = size
        self.slots: list[_Slot] = []
        self._declared = declaration
        self._names = names
        self._position = Index(_POSITION, range(size))
        self._leaves: dict[bytes, Expr] = {}
        self._rows = self._repeated_rows(means_in(*_moments_of(declaration, outputs)))
        given = {"cost": declaration.cost, "allowed": declaration.allowed, "reference": declaration.reference}
        own: dict = {name: self._expression(each) for name, each in given.items() if each is not None}
        entries = tuple(
            replace(entry, sides=tuple(map(self._moment, entry.sides)), price=entry.price / size)
            for entry in declaration.requirements
        )
        self.outputs = [self._moment(each) if isinstance(each, Moment) else each for each in outputs]
        parameters, lowered_with = parameters_used(entries, own.values())
        parameters |= {slot.parameter.name: slot.parameter for slot in self.slots}  # those of the outputs too
        own |= {"requirements": entries, "parameters": parameters, "lowered_with": lowered_with}
        self._problem = Together(replace(declaration, source=self._rows, **own), epsilon, size)

    def solve(self, members: Sequence[Values]) -> Solved:
        return _SolvedStack(self, self._problem, members)

    def _repeated_rows(self, means: Sequence[Mean]) -> Table:
        """With a column that numbers the members, and one for each `by=` that numbers the groups of all members."""
        source = self._declared.source
        rows = np.tile(np.arange(len(source)), self.size)
        positions = np.repeat(np.arange(self.size), len(source))
        columns = {**source.take(rows).columns, _POSITION: positions}
        for by in (mean.by for mean in means if mean.by is not None):
            columns[_group_column(by)] = positions * len(by.index) + by.numbers(source)[rows]
        labels = pd.RangeIndex(len(rows))
        return replace(
            source, columns=columns, labels=labels, weights=source.weights[rows], positions=labels.to_numpy()
        )

    def _slot(self, quantity: Deferred, arranged: Callable[[Value], Array], is_on_cells: bool = False) -> Parameter:
        parameter = Parameter(f"{quantity} (place {len(self.slots)} in the batch)")
        self.slots.append(_Slot(parameter, quantity, arranged, is_on_cells))
        return parameter

    def _varies(self, quantity: Deferred) -> bool:
        return any(parameter.name in self._names for parameter in parameters_of(quantity))

    def _expression(self, expression: Expr) -> Expr:
        """Columns are read by name, so only what goes by the place of a row is replaced."""
        source = self._declared.source
        choice = self._declared.choice

        def repeated(node: Expr) -> Expr:
            if isinstance(node, Matrix):
                values = np.concatenate([np.asarray(node.values)] * self.size)
                return Matrix(values, self._rows, choice, node.indexes, node.value_type)
            if isinstance(node, Placeholder) and (node.source is not None or self._varies(node.quantity)):
                slot = self._slot(node.quantity, partial(_on_cells, node, (len(source), len(choice))), is_on_cells=True)
                return Placeholder(slot, node.indexes, self._rows, choice)
            return node

        def leaf(node: Expr) -> Expr:
            if not isinstance(node, Matrix | Placeholder):
                return node
            if node.key not in self._leaves:
                self._leaves[node.key] = repeated(node)
            return self._leaves[node.key]

        return rewritten(expression, leaf)

    def _moment(self, moment: Moment) -> Moment:
        """The same with the batch position as its first index."""

        def rule(node: Moment, *children: Moment) -> Moment:
            indexes = (self._position, *node.indexes)
            if isinstance(node, Mean):
                return self._mean(node, indexes)
            if isinstance(node, Known):
                return self._known(node, indexes)
            if isinstance(node, _ALONG_ONE_INDEX):
                return type(node)(children[0], node.children[0].indexes[node.axis])
            if isinstance(node, nodes.Selected):
                into = node.indexes[node.axis] if node.positions.ndim else None
                return nodes.Selected(children[0], node.children[0].indexes[node.axis], node.positions, into)
            if isinstance(node, nodes.Scaled):
                return nodes.Scaled(children[0], node.factor, node.factor_indexes)
            if isinstance(node, nodes.Stacked):
                return nodes.Stacked(children, node.indexes[-1])
            if isinstance(node, nodes.Mapped):
                matrix = sparse.kron(sparse.eye_array(self.size), node.matrix, format="csr")
                return nodes.Mapped(children[0], sparse.csr_array(matrix), indexes, node.operation)
            if isinstance(node, Cleared):
                return Cleared(children[0], children[1].children[0])
            assert isinstance(node, nodes.Plus)
            return nodes.Plus(*children)

        return fold(moment, rule)

    def _mean(self, mean: Mean, indexes: Sequence[Index]) -> Moment:
        column = Column(self._rows, _POSITION if mean.by is None else _group_column(mean.by))
        grouped = Mean(self._expression(mean.expression), Grouping([column]), mean.is_total)
        if mean.by is None:
            return grouped
        return nodes.Mapped(grouped, sparse.eye_array(size_of(indexes), format="csr"), indexes, "reshape")

    def _known(self, known: Known, indexes: Sequence[Index]) -> Moment:
        value = known.value
        if isinstance(value, np.ndarray):
            rounding = None if known.rounding is None else np.broadcast_to(known.rounding, shape_of(indexes))
            return Known(np.broadcast_to(value, shape_of(indexes)), indexes, rounding)
        if not isinstance(value, Expr):
            return Known(self._slot(value, partial(numbers_of, indexes=known.indexes, what=f"`{value}`")), indexes)

        def leaf(node: Expr) -> Expr:
            if not (isinstance(node, Placeholder) and self._varies(node.quantity)):
                return node
            return Placeholder(
                self._slot(node.quantity, partial(_along_indexes, node)), (self._position, *node.indexes)
            )

        own = fold(value, lambda node, *children: node.rebuilt(children) if children else leaf(node), _is_fixed)
        return nodes.Plus(Known(np.zeros(shape_of(indexes)), indexes), Known(own, own.indexes))


def _is_fixed(node: Expr) -> bool:
    return not node.has_parameter


def _group_column(by: Grouping) -> str:
    return f"{_POSITION} and {by} ({by.key.hex()[:8]})"


class _SolvedStack(Solved):
    def __init__(self, stack: Stacked, problem: Together, members: Sequence[Values]) -> None:
        self._stack = stack
        self._members = members
        self._places = []
        self._plans: dict[Solution, Array] = {}
        values = {}
        for slot in stack.slots:
            values[slot.parameter.name], places = slot.filled(members)
            self._places.append(places)
        self._solution = problem.solve_each_closely(values, self._divergences)
        self.results = [self._result(output) for output in stack.outputs]

    def _result(self, output: Output) -> Array:
        if isinstance(output, Moment):
            return result_of(self._solution, output)
        return self._values() if output == "value" else self._by_member(self._plan(self._solution)).copy()

    def _by_member(self, on_cells: Array) -> Array:
        return on_cells.reshape(self._stack.size, -1, on_cells.shape[1])

    def _plan(self, solution: Solution) -> Array:
        """In which each member has mass 1."""
        if solution not in self._plans:
            self._plans[solution] = self._stack.size * result_of(solution, "plan")
        return self._plans[solution]

    def _divergences(self, solution: Solution) -> Array:
        declaration = record_of(solution).declaration
        source = declaration.source
        reference = np.broadcast_to(declaration.choice.weights, (len(source), len(declaration.choice)))
        if declaration.reference is not None:
            reference = reference * evaluate(declaration.reference, source, declaration.choice)
        is_open = reference > 0
        if declaration.allowed is not None:
            is_open = is_open & (np.abs(evaluate(declaration.allowed, source, declaration.choice)) > 0)
        reference = np.where(is_open, reference, 0.0)
        plan = self._plan(solution)
        kernel = reference / reference.sum(axis=1, keepdims=True)
        shares = self._stack.size * source.weights / source.total_weight
        terms = plan * np.log(np.divide(plan, kernel, out=np.ones(plan.shape), where=plan > 0))
        by_row = terms.sum(axis=1) - special.xlogy(shares, shares)
        return by_row.reshape(self._stack.size, -1).sum(axis=1)

    def _values(self) -> Array:
        solution = self._solution
        declaration = record_of(solution).declaration
        plan = self._plan(solution)
        cost = evaluate(declaration.cost, declaration.source, declaration.choice)
        values = self._by_member(plan * np.where(plan > 0, cost, 0.0)).sum(axis=(1, 2))
        for entry in declaration.requirements:
            for side in entry.sides if entry.price < np.inf else ():
                moment = result_of(solution, side).reshape(len(values), -1)
                excess = np.abs(moment) if entry.kind == "equality" else np.maximum(moment, 0)
                values += len(values) * entry.price * excess.sum(axis=1)
        return values + solution.epsilon * self._divergences(solution)

    def gradients(self, names: Collection[str], cotangents: Cotangents) -> dict[str, Array]:
        size = self._stack.size
        wanted = {
            slot.parameter.name: (slot, places)
            for slot, places in zip(self._stack.slots, self._places, strict=True)
            if any(parameter.name in names for parameter in parameters_of(slot.quantity))
        }
        value, plan, moments = by_kind(self._stack.outputs, cotangents)
        by_slot = {name: np.zeros((size, places.size)) for name, (_, places) in wanted.items()}
        if value is not None:
            for name, gradient in layer_gradients(self._solution, wanted, value=float(size)).items():
                by_slot[name] += value[:, None] * gradient.reshape(size, -1)
        if plan is not None or moments:
            whole = None if plan is None else size * plan.reshape(-1, plan.shape[-1])
            for name, gradient in layer_gradients(self._solution, wanted, plan=whole, moments=moments).items():
                by_slot[name] += gradient.reshape(size, -1)
        found = {name: np.zeros((size, *np.shape(self._members[0][name]))) for name in names}  # type: ignore[arg-type]
        for key, (slot, places) in wanted.items():
            for name, gradient in slot.pulled_back(by_slot[key], places, self._members, names).items():
                found[name] += gradient
        return found
