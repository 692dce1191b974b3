"""A function of a CVXPY expression, called once. What it built is then copied onto other expressions."""

from collections.abc import Callable, Iterable
from copy import copy
from typing import TYPE_CHECKING

from mcot_cvx.backends.quiet import quiet
from mcot_cvx.model.data import Array
from mcot_cvx.model.parameters import Parameter, Values
from mcot_cvx.model.snapshot import Snapshot

if TYPE_CHECKING:
    import cvxpy as cp

_ADVICE_ON_SPEED = ".*(approximated|too many subexpressions)"  # CVXPY's warnings to whoever wrote the function


class CvxpyParameter(Parameter):
    """A `cvxpy.Parameter` in a user's function. It is read at each solve, and recorded with the solution."""

    leaf: "cp.Parameter"

    def __init__(self, leaf: "cp.Parameter") -> None:
        self._set(name=f"cvxpy parameter {leaf.id}", leaf=leaf, children=(), depth=1)

    @property
    def value(self) -> Array | None:
        value = self.leaf.value
        return value.toarray() if hasattr(value, "toarray") else value


class Template:
    """Stands in for the function: a call gives what the function gave, with the argument in place of its own.

    An error of the function is raised again at each call, where the name of its constraint is known.
    """

    def __init__(self, function: Callable[["cp.Expression"], object], shape: tuple[int, ...]) -> None:
        import cvxpy as cp

        self.__name__ = getattr(function, "__name__", "function")
        self._variable = cp.Variable(shape, name="m")
        self._fallback: Snapshot | None = None
        try:
            self._result = _built(function, self._variable)
        except Exception as error:
            self._result = error
        if not self._take_own_copy():  # a few atoms, such as cp.perspective, keep expressions outside their arguments
            self._fallback = Snapshot(function)

    def __call__(self, moment: "cp.Expression") -> object:
        if isinstance(self._result, Exception):
            raise self._result
        if self._fallback is not None:
            return _built(self._fallback, moment)
        return _copied(self._result, {id(self._variable): moment})

    def __getstate__(self) -> tuple[dict[str, object], int]:
        from mcot_cvx.backends.cvxpy import new_id

        return vars(self), new_id()

    def __setstate__(self, state: tuple[dict[str, object], int]) -> None:
        from mcot_cvx.backends.cvxpy import reserve_ids

        vars(self).update(state[0])
        reserve_ids(state[1])

    @property
    def parameters(self) -> list[CvxpyParameter]:
        return [CvxpyParameter(leaf) for part in _parts(self._result) for leaf in part.parameters()]

    def with_values(self, values: Values) -> "Template":
        """The same with constants in place of its CVXPY parameters."""
        import cvxpy as cp

        if self._fallback is not None or not self.parameters:
            return self
        return self.with_leaves({id(each.leaf): cp.Constant(values[each.name]) for each in self.parameters})

    @property
    def auxiliaries(self) -> list["cp.Variable"]:
        """The user's own variables in it."""
        return [leaf for part in _parts(self._result) for leaf in part.variables() if leaf is not self._variable]

    def with_leaves(self, leaves: dict[int, "cp.Expression"]) -> "Template":
        """The same with others in place of the leaves that have these `id()`."""
        twin = copy(self)
        twin._result = _copied(self._result, leaves)
        return twin

    def _take_own_copy(self) -> bool:
        import cvxpy as cp

        from mcot_cvx.backends.cvxpy import hides_variables

        try:
            # Older versions of CVXPY keep the user's own arrays as constants.
            own = {
                id(leaf): cp.Constant(leaf.value.copy()) for part in _parts(self._result) for leaf in part.constants()
            }
            twin = _copied(self._result, own)
        except Exception:
            return False
        if any(map(hides_variables, _parts(twin))):
            return False
        self._result = twin
        return True


def _built(function: Callable[["cp.Expression"], object], moment: "cp.Expression") -> object:
    import cvxpy as cp

    with quiet(_ADVICE_ON_SPEED):
        result = function(moment)
        if isinstance(result, Iterable) and not isinstance(result, cp.Expression | str | Array):
            return list(result)
        return result


def _parts(result: object) -> list["cp.Expression | cp.Constraint"]:
    """The CVXPY objects in what a function returned. Anything else in it is reported later."""
    import cvxpy as cp

    many = result if isinstance(result, list) else [result]
    return [part for part in many if isinstance(part, cp.Expression | cp.Constraint)]


def _copied(result: object, leaves: dict[int, "cp.Expression"]) -> object:
    import cvxpy as cp

    from mcot_cvx.backends.cvxpy import substituted

    if isinstance(result, list):
        return [_copied(part, leaves) for part in result]
    if not isinstance(result, cp.Expression | cp.Constraint):
        return result
    with quiet(_ADVICE_ON_SPEED):
        return substituted(result, leaves)
