"""A problem as a function from arrays, for some of its Parameters, to arrays for some outputs."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from copy import deepcopy

import numpy as np

from mcot_cvx.analysis.batches.joined import Joined
from mcot_cvx.analysis.batches.members import Cotangents, InTurn, Output, Solved
from mcot_cvx.analysis.batches.stacked import Stacked, can_stack
from mcot_cvx.errors import McotError, ModelError
from mcot_cvx.model.data import Array, is_sparse, suggestion
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Expr, Placeholder
from mcot_cvx.model.formula_rates import like
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moment_values import means_in, parameters_in, parameters_in_features, ratio_value
from mcot_cvx.model.moments import Known, Moment
from mcot_cvx.model.parameters import Parameter, Values
from mcot_cvx.model.parts import JointDeclaration
from mcot_cvx.model.tree import walk
from mcot_cvx.problem import BaseProblem, declaration_of

_KEPT_SIZES = 4  # of batches: an epoch has a full one and a last one, and so has a validation


class Batched:
    """See `mcot_cvx.torch.Layer` for the arguments."""

    def __init__(self, problem: object, parameters: object, outputs: object) -> None:
        if not isinstance(problem, BaseProblem):
            raise ModelError(f"A Layer takes a Problem or a Joint, not {type(problem).__name__}.")
        declaration = declaration_of(problem)
        declaration.require_rows("a Layer", "Draw the rows and the choices yourself.")
        self._problem = problem
        chosen = [_parameter(declaration, each) for each in _listed(parameters, "parameters")]
        self.shapes = {parameter.name: _shape_of(parameter, declaration) for parameter in chosen}
        if len(self.shapes) < len(chosen):
            raise ModelError(f"parameters={chosen} lists a Parameter twice.")
        self._examples = {parameter.name: parameter.value for parameter in chosen}  # for their labels
        self.outputs = [_output(declaration, each) for each in _listed(outputs, "outputs")]
        self._affine = [term for output in self.outputs for term in _terms_of(output)]
        self._together: dict[int, Stacked | Joined] = {}

    def batch_size(self, shapes: Sequence[tuple[int, ...]]) -> int | None:
        """The length of the batch axis of inputs with these shapes, or None if none has one."""
        if len(shapes) != len(self.shapes):
            raise ModelError(f"The Layer takes one tensor for each of {list(self.shapes)}, but got {len(shapes)}.")
        sizes = {}
        for (name, wanted), shape in zip(self.shapes.items(), shapes, strict=True):
            if wanted not in (shape, shape[1:]):
                batched = ", ".join(["batch", *map(str, wanted)])
                raise ModelError(f"The tensor for {name!r} has shape {shape}, but needs {wanted} or ({batched}).")
            if shape != wanted:
                sizes[name] = shape[0]
        if len(set(sizes.values())) > 1 or 0 in sizes.values():
            raise ModelError(f"The batch axes must have one length, of at least 1, but they have {sizes}.")
        return next(iter(sizes.values()), None)

    def solve(self, arrays: Sequence[Array], size: int | None) -> Solved:
        """Each array has a batch axis of this size. With None it has one of length 1, which errors do not mention."""
        members: list[dict] = [{} for _ in range(size or 1)]
        for (name, example), array in zip(self._examples.items(), arrays, strict=True):
            _require_no_nan(name, array, size is not None)
            for values, own in zip(members, array, strict=True):
                values[name] = like(example, own)
        return _WithRatios(self._solve_affine(members, size is not None), self.outputs)

    def _solve_affine(self, members: Sequence[Values], is_batch: bool) -> Solved:
        declaration = declaration_of(self._problem)
        if len(members) == 1 or self._problem.epsilon is None or isinstance(declaration, JointDeclaration):
            return InTurn(self._problem, self._affine, members, is_batch)
        # The present values of all Parameters, for a backward pass that comes after they have changed.
        others = {name: each.value for name, each in declaration.parameters.items() if name not in self.shapes}
        members = [{**others, **deepcopy(values)} for values in members]
        with suppress(McotError):
            solved = self._declared(len(members), self._problem.epsilon).solve(members)
            return _Explained(solved, self._problem, self._affine, members)
        return InTurn(self._problem, self._affine, members)

    def _declared(self, size: int, epsilon: float) -> Stacked | Joined:
        if size not in self._together:
            if len(self._together) >= _KEPT_SIZES:
                del self._together[next(iter(self._together))]
            declaration = declaration_of(self._problem)
            kind = Stacked if epsilon and can_stack(declaration, self._affine) else Joined
            self._together[size] = kind(declaration, epsilon, self._affine, list(self.shapes), size)
        return self._together[size]


class _Explained(Solved):
    """Members that were solved together. If one has no derivative, each is taken alone, so that the error names it."""

    def __init__(
        self, solved: Solved, problem: BaseProblem, outputs: Sequence[Output], members: Sequence[Values]
    ) -> None:
        self.results = solved.results
        self._solved = solved
        self._arguments = (problem, outputs, members)

    def gradients(self, names: Collection[str], cotangents: Cotangents) -> dict[str, Array]:
        with suppress(McotError):
            return self._solved.gradients(names, cotangents)
        return InTurn(*self._arguments).gradients(names, cotangents)


def _terms_of(output: Output) -> Sequence[Output]:
    """A ratio's numerator and denominator, or else the output itself."""
    return output.children if isinstance(output, Moment) and not output.is_affine else [output]


class _WithRatios(Solved):
    """The outputs, from the `_terms_of` them."""

    def __init__(self, solved: Solved, outputs: Sequence[Output]) -> None:
        self._solved = solved
        results = iter(solved.results)
        self._terms = [[next(results) for _ in _terms_of(output)] for output in outputs]
        self.results = [terms[0] if len(terms) == 1 else _ratios(*terms) for terms in self._terms]

    def gradients(self, names: Collection[str], cotangents: Cotangents) -> dict[str, Array]:
        of_terms: list[Array | None] = []
        for terms, cotangent in zip(self._terms, cotangents, strict=True):
            if len(terms) == 1 or cotangent is None:
                of_terms += [cotangent] * len(terms)
                continue
            ratios = _ratios(*terms)
            if cotangent[np.isnan(ratios)].any():
                position = np.argwhere(np.isnan(ratios) & (cotangent != 0))[0, 0]
                raise ModelError(f"At batch position {position}, a ratio has a denominator of 0, and no derivative.")
            of_numerator = cotangent / np.where(np.isnan(ratios), 1.0, terms[1])
            of_terms += [of_numerator, -of_numerator * np.nan_to_num(ratios)]
        return self._solved.gradients(names, of_terms)


def _ratios(numerators: Array, denominators: Array) -> Array:
    return np.stack([ratio_value(*pair) for pair in zip(numerators, denominators, strict=True)])


def _listed(given: object, argument: str) -> list[object]:
    if not isinstance(given, list | tuple) or not given:
        raise ModelError(
            f"{argument}= takes a list of one or more, as in Layer(problem, [cost], ['plan']), not {given!r:.60}."
        )
    return list(given)


def _parameter(declaration: Declaration, given: object) -> Parameter:
    if not isinstance(given, Parameter | str):
        raise ModelError(f"parameters= lists Parameters or their names, not `{given!r:.60}`.")
    declaration.parameter_values({given: None})  # which refuses one that the problem does not use
    return declaration.parameters[given if isinstance(given, str) else given.name]


def _shape_of(parameter: Parameter, declaration: Declaration) -> tuple[int, ...]:
    """That of its value or, without one, that of a place where it stands bare and is not broadcast."""
    value = parameter.value
    if value is not None:
        if is_sparse(value) or np.asarray(value).dtype.kind not in "biuf":
            raise ModelError(f"Parameter {parameter.name!r} must hold dense numbers to take a tensor.")
        return np.shape(value)
    sides = [side for entry in declaration.requirements for side in entry.sides]
    known = [node for node in walk(*sides) if isinstance(node, Known)]
    given = [declaration.cost, declaration.allowed, declaration.reference, *(node.value for node in known)]
    given += [mean.expression for mean in means_in(*sides)]
    for node in walk(*(each for each in given if isinstance(each, Expr))):
        if isinstance(node, Placeholder) and node.quantity is parameter and not (node.is_operand and node.indexes):
            return (*(len(table) for table in (node.source, node.choice) if table is not None), *shape_of(node.indexes))
    if any(node.value is parameter and not node.indexes for node in known):
        return ()
    raise ModelError(
        f"Parameter {parameter.name!r} has no value, so its own axes cannot be told from a batch axis. Give it any "
        f"value of its shape, as in Parameter({parameter.name!r}, np.zeros(3))."
    )


def _output(declaration: Declaration, given: object) -> Output:
    if not isinstance(given, str):
        moment = declaration.bind(given, "An output that is not 'value' or 'plan'")
        _require_own_parameters(declaration, moment)
        return moment
    if given == "value":
        return "value"
    if given != "plan":
        raise ModelError(
            f"There is no output {given!r}.{suggestion(given, ['value', 'plan'])} An output is 'value', 'plan' or a "
            "moment, made with E() or total()."
        )
    if isinstance(declaration, JointDeclaration) or declaration.choice.axes:
        raise ModelError("A Joint, a Chain or a Process has no plan of rows × choices. Ask for moments instead.")
    return "plan"


def _require_own_parameters(declaration: Declaration, moment: Moment) -> None:
    for parameter in parameters_in(moment) + parameters_in_features(moment):
        if declaration.parameters.get(parameter.name) is not parameter:
            raise ModelError(
                f"The output `{moment}` reads a Parameter {parameter.name!r} that the problem does not use. Leave it "
                "out, and apply it to the Layer's result."
            )


def _require_no_nan(name: str, array: Array, is_batch: bool) -> None:
    is_nan = np.isnan(array)
    if is_nan.any():
        position, *entry = map(int, np.argwhere(is_nan)[0])
        where = (f" at batch position {position}" if is_batch else "") + (f" in entry {entry}" if entry else "")
        raise ModelError(f"The tensor for {name!r} holds NaN{where}. For no bound, use infinity.")
