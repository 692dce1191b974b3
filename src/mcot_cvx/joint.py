"""Several problems under shared constraints."""

from collections.abc import Mapping
from copy import copy

from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Convex, Penalty, Soft
from mcot_cvx.model.moments import Constraint, Moment
from mcot_cvx.model.parts import JointDeclaration, declare_joint, qualified
from mcot_cvx.model.tree import children_first
from mcot_cvx.problem import BaseProblem, Constraints, Problem, declaration_of, written
from mcot_cvx.results.html import joint_html


class Joint(BaseProblem):
    """Populations of any kinds, each with its own choices and costs, under constraints that they share.

    It minimises the mean of the parts' objectives, weighted by their sources' raw weights so that every agent counts
    the same, plus the shared penalties. Each part keeps its own constraints, which results and errors call
    "part.name". `Solution.parts` has each part's plan.

    Parameters
    ----------
    parts
        Names mapped to Problems of one epsilon.
    constraints, penalties
        As for `Problem`, on moments of any parts. Each `E` or `total` is over its own source, and must read a Source
        or a Choice that tells its part.

    Examples
    --------
    >>> cars, vans = mc.Source({"kw": [7.0, 7.0, 7.0]}), mc.Source({"kw": [22.0]})
    >>> y = mc.Choice({"late": [0, 1]})
    >>> parts = {name: mc.Problem(x, y, cost=y.late, epsilon=0) for name, x in [("cars", cars), ("vans", vans)]}
    >>> early = mc.total(cars.kw * (1 - y.late)) + mc.total(vans.kw * (1 - y.late))
    >>> solution = mc.Joint(parts, constraints={"grid": early <= 32}).solve()
    >>> round(solution.value, 6), round(solution.parts["vans"].evaluate(mc.E(y.late)), 6)
    (0.125, 0.5)
    """

    _parts: Mapping[str, Problem]
    _declaration: JointDeclaration

    def __init__(
        self,
        parts: Mapping[str, Problem],
        *,
        constraints: Constraints | None = None,
        penalties: Mapping[str, Penalty] | None = None,
    ) -> None:
        self._with_parts(parts)
        stated = {name: declaration_of(part) for name, part in parts.items()}
        super().__init__(declare_joint(stated, constraints, penalties), constraints, penalties)

    @property
    def parts(self) -> dict[str, Problem]:
        """The Problems, by name."""
        return dict(self._parts)

    def replace(self, **changes: object) -> "Joint":
        """The same joint problem with other arguments.

        Parameters
        ----------
        **changes
            `parts`, `constraints` or `penalties`, or an `epsilon` for all parts, which alone is not lowered again.
        """
        epsilon = changes.pop("epsilon", None)
        if changes.pop("kl_budget", None) is not None:
            raise ModelError("A Joint takes no kl_budget. Give it an epsilon.")
        kept = {"parts": self._parts, "constraints": self._constraints, "penalties": self._penalties}
        if unknown := set(changes) - set(kept):
            raise ModelError(
                f"replace() takes {[*kept, 'epsilon']}, not {sorted(unknown)}. To change a part, replace it in parts=."
            )
        given: dict = kept | changes
        if epsilon is not None:
            _require_problems(given["parts"])
            given["parts"] = {name: part.replace(epsilon=epsilon) for name, part in given["parts"].items()}
        if changes:
            return Joint(**given)
        return copy(self)._with_parts(given["parts"])

    def _with_parts(self, parts: Mapping[str, Problem]) -> "Joint":
        self._set_strength(_common_epsilon(parts), None)
        self._set(_parts=dict(parts))
        return self

    def _written(self) -> dict[str, object]:
        parts = self._parts.items()
        own = {qualified(name, key): entry for name, part in parts for key, entry in written(part).items()}
        return super()._written() | own

    def __reduce__(self) -> tuple[object, ...]:
        """A sum over hundreds of parts is a deep tree, and the declaration holds only a bound copy of it."""
        roots: list[Moment] = []
        for entry in super()._written().values():
            stated = entry.constraint if isinstance(entry, Soft) else entry
            if isinstance(stated, Constraint):
                roots += stated.sides
            elif isinstance(stated, Convex | Penalty):
                roots.append(stated.moment)
        return children_first(self, roots)

    def __repr__(self) -> str:
        lines = [self._title()]
        for name, part in self._parts.items():
            lines += [f"  {name}: {self._size_text(name)}", *(f"  {line}" for line in repr(part).splitlines()[1:])]
        return "\n".join([*lines, *(f"  {name}: {entry}" for name, entry in super()._written().items())])

    def _repr_html_(self) -> str:
        sizes = {name: self._size_text(name) for name in self._parts}
        return joint_html(self._title(), sizes, self._declaration, self._written())

    def _title(self) -> str:
        count = len(self._parts)
        return f"Joint: {count} part{'s' * (count > 1)}, epsilon = {self.epsilon:g}"

    def _size_text(self, name: str) -> str:
        part = self._declaration.stated[name]
        share = self._declaration.share(name)
        return f"{part.source.size_text} × {part.choice.size_text}, {100 * share:.3g}% of the weight"


def _require_problems(parts: object) -> None:
    if not isinstance(parts, Mapping) or not parts:
        found = "no parts" if isinstance(parts, Mapping) else type(parts).__name__
        raise ModelError(
            f"A Joint maps names to Problems, as in Joint({{'cars': cars, 'heaters': heaters}}); got {found}."
        )
    for name, part in parts.items():
        if not isinstance(name, str):
            raise ModelError(f"The parts of a Joint need names that are text; {name!r} is not.")
        if isinstance(part, Joint):
            raise ModelError(
                f"Part {name!r} is itself a Joint. Put its .parts and its .constraints in this one: a shared "
                "constraint need not read every part."
            )
        if not isinstance(part, Problem):
            raise ModelError(f"Part {name!r} must be a Problem, not {type(part).__name__}.")


def _common_epsilon(parts: Mapping[str, Problem]) -> float | None:
    _require_problems(parts)
    first = next(iter(parts))
    for name, part in parts.items():
        if part.kl_budget is not None:
            raise ModelError(
                f"Part {name!r} has a kl_budget, but the parts of a Joint share one epsilon. Use .replace(epsilon=...)."
            )
        if part.epsilon != parts[first].epsilon:
            raise ModelError(
                f"The parts of a Joint share one epsilon, but {first!r} has {parts[first].epsilon!r} and {name!r} has "
                f"{part.epsilon!r}. Use .replace(epsilon=...) on one of them."
            )
    return parts[first].epsilon
