"""Calling the user's CVXPY functions, and refusing by name what is not convex. CVXPY is imported on use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.labels import families_of, shape_of

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True, eq=False)
class Stated:
    """Convex constraints and penalties in CVXPY.

    They may share auxiliary variables, so they are only ever solved for together.
    """

    moments: "cp.Variable"  # one flat variable: the members of each requirement's moment in turn, in the user's units
    penalty: "cp.Expression"
    rules: list["cp.Constraint"]

    @property
    def has_auxiliary_penalty(self) -> bool:
        """Whether the penalty's value takes a minimisation over the user's own variables."""
        return any(variable is not self.moments for variable in self.penalty.variables())


def state(requirements: Sequence[Requirement]) -> Stated:
    """Call the function of each of `requirements`, which are all "convex" or "penalty"."""
    import cvxpy as cp

    ends = np.cumsum([0, *(entry.size for entry in requirements)]).tolist()
    moments = cp.Variable(ends[-1], name="moments")
    penalty = cp.Constant(0.0)
    rules = []
    for entry, first, stop in zip(requirements, ends, ends[1:], strict=False):
        if entry.kind == "penalty":
            penalty = penalty + penalty_of(entry, moments[first:stop])
        else:
            rules += rules_of(entry, moments[first:stop])
    return Stated(moments, penalty, rules)


def check_convex(requirement: Requirement) -> None:
    """Raise `ModelError` unless the requirement's function gives what it should. A linear one has none."""
    if requirement.function is not None:
        state([requirement])


def with_domains(requirements: Sequence[Requirement]) -> tuple[Requirement, ...]:
    """The requirements, with a penalty that is infinite somewhere turned into the set on which it is finite."""
    return tuple(_as_domain(entry) if entry.kind == "penalty" else entry for entry in requirements)


def _as_domain(penalty: Requirement) -> Requirement:
    import cvxpy as cp

    from mcot_cvx.backends.cvxpy import domain_of

    def rules(moment: "cp.Expression") -> list["cp.Constraint"]:
        domain = domain_of(penalty_of(penalty, cp.vec(moment, order="C")))
        return [rule for rule in domain if rule.variables() and rule.is_dcp()]

    return replace(penalty, kind="convex", function=rules) if rules(cp.Variable(penalty.size)) else penalty


def rules_of(requirement: Requirement, members: "cp.Expression") -> list["cp.Constraint"]:
    """The constraints of a `Convex`, on a flat CVXPY expression for its moment."""
    import cvxpy as cp

    result = _call(requirement, members)
    rules = result if isinstance(result, list) else [result]
    for rule in rules:
        if not isinstance(rule, cp.Constraint):
            advice = " To add a function to the value, use Penalty." if isinstance(rule, cp.Expression) else ""
            raise ModelError(
                f"The rules of {requirement.title} must be a list of CVXPY constraints, as in "
                f"lambda m: [cp.norm(m) <= 1]; got {_text(rule)}.{advice}"
            )
        _require_convex(requirement, rule, rule.is_dcp())
    return rules


def penalty_of(requirement: Requirement, members: "cp.Expression") -> "cp.Expression":
    """The value of a `Penalty`, on a flat CVXPY expression for its moment."""
    import cvxpy as cp

    result = _call(requirement, members)
    if not isinstance(result, cp.Expression):
        advice = " For constraints, use Convex." if isinstance(result, cp.Constraint | list) else ""
        raise ModelError(
            f"The function of {requirement.title} must return a CVXPY expression, as in "
            f"lambda m: cp.sum_squares(m); got {_text(result)}.{advice}"
        )
    if result.size != 1 or result.is_complex():
        fault = "is complex" if result.size == 1 else f"has shape {result.shape}"
        raise ModelError(
            f"The function of {requirement.title} must return one real scalar, but {_text(result)} "
            f"{fault}. Reduce it, as with cp.sum()."
        )
    _require_convex(requirement, result, result.is_convex())
    return cp.reshape(result, (), order="C") if result.shape else result


def _call(requirement: Requirement, members: "cp.Expression") -> object:
    import cvxpy as cp

    shape = shape_of(requirement.indexes)
    moment = members if len(shape) == 1 else cp.reshape(members, shape, order="C")
    assert requirement.function is not None
    try:
        return requirement.function(moment)
    except Exception as error:
        given = f"a CVXPY expression of shape {shape}"
        shapes = [str(shape_of(family)) for family in families_of(requirement.indexes)]
        if shapes:
            given = f"CVXPY expressions of shapes {', '.join(shapes)}"
        raise ModelError(
            f"The function of {requirement.title} raised {type(error).__name__} on {given}: {str(error).strip()} "
            "It must use CVXPY's functions, not NumPy's, and plain arrays as data."
        ) from error


def _require_convex(requirement: Requirement, part: "cp.Expression | cp.Constraint", is_dcp: bool) -> None:
    import cvxpy as cp

    start = f"The {requirement.title}"
    if not is_dcp:
        raise ModelError(
            f"{start} is not convex by CVXPY's rules (DCP): {_text(part)}. Bound a convex function from above or "
            "a concave one from below, equate only affine ones, and penalise only convex ones."
        )
    is_discrete = any(v.attributes["integer"] or v.attributes["boolean"] for v in part.variables())
    if is_discrete or isinstance(part, cp.FiniteSet):
        raise ModelError(f"{start} has an integer or Boolean variable, so it is not convex: {_text(part)}.")
    for leaf in (*part.parameters(), *part.constants()):
        if leaf.value is None:
            raise ModelError(f"{start} uses the CVXPY parameter {leaf.name()}, which has no value. Give it one.")
        if np.isnan(leaf.value.data if hasattr(leaf.value, "nnz") else leaf.value).any():
            raise ModelError(f"{start} has NaN among its numbers: {_text(part)}. Mend the data.")


def _text(part: object) -> str:
    text = " ".join(str(part).split())
    if len(text) > 120:
        text = text[:117] + "..."
    return f"`{text}` ({type(part).__name__})"
