"""One problem solved for many values of epsilon, of the KL budget or of a Parameter."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from mcot_cvx.arrow import from_arrow
from mcot_cvx.errors import InfeasibleError, ModelError, NotConvergedError
from mcot_cvx.model.data import plain, suggestion
from mcot_cvx.model.declaration import Overrides
from mcot_cvx.model.labels import labels_of
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.parameters import Parameter, Values
from mcot_cvx.problem import BaseProblem, declaration_of
from mcot_cvx.results.solution import Solution

_STRENGTHS = ("epsilon", "kl_budget")
_FIGURES = ("value", "transport_cost", "kl", "penalty", "gap")
_OPTIONS = ("tol", "max_iter", "time_limit", "progress", "solver", "seed", "batch_size")


def sweep(
    problem: BaseProblem,
    over: str | Parameter,
    values: Iterable[object],
    *,
    moments: Mapping[str, Moment] | None = None,
    errors: Literal["mark", "raise"] = "mark",
    method: str = "dual",
    parameters: Overrides | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Solve for each value in turn, from the last solution. The problem is not changed.

    Parameters
    ----------
    problem
        Any Problem or Joint.
    over
        "epsilon", "kl_budget", a Parameter or its name.
    values
        In the order to solve them. A mapping gives each its label, which suits arrays.
    moments
        Further columns, by name. A family gives one column per member, such as "load[40]".
    errors
        What to do with a value that is infeasible or does not converge: "mark" its line, or "raise".
    method, parameters, **options
        As for `Problem.solve`. Limits apply to each solve.

    Returns
    -------
    pandas.DataFrame
        A line per value: `status`, `value`, `transport_cost`, `kl`, `penalty`, `gap`, `iterations`, the moments,
        and `value_stderr` if sampled. Unless `status` is "solved", it is "infeasible" or "not converged" and
        every figure of the line is missing.

    Examples
    --------
    >>> x, y, cap = mc.Source({"p": [1.0]}), mc.Choice({"p": [0.0, 1.0]}), mc.Parameter("cap")
    >>> problem = mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"cap": mc.E(y.p) <= cap}, epsilon=0)
    >>> mc.sweep(problem, cap, [0.75, -1])[["status", "value"]].round(6)
               status  value
    cap
     0.75      solved   0.25
    -1.00  infeasible    NaN
    """
    if not isinstance(problem, BaseProblem):
        raise ModelError(f"sweep() takes a Problem or a Joint, not {type(problem).__name__}.")
    if errors not in ("mark", "raise"):
        raise ModelError(f"errors= is 'mark' or 'raise', not {errors!r}.")
    unknown = set(options) - set(_OPTIONS)
    if unknown:
        raise ModelError(f"sweep() passes {list(_OPTIONS)} on to solve(), but not {sorted(unknown)}.")
    figures = [*_FIGURES, "value_stderr"] if method == "sampled" else _FIGURES
    asked = _read_moments(problem, moments)
    moment_columns = [column for name, moment in asked.items() for column in _columns(name, moment)]
    columns = pd.Index(["status", *figures, "iterations", *moment_columns])
    if not columns.is_unique:
        raise ModelError(f"Two columns would be named {columns[columns.duplicated()][0]!r}; rename that moment.")
    labels, cases = _cases(problem, over, values, parameters)
    lines: list[list[object]] = []
    last: Solution | None = None
    takes_a_start = method != "conic" and options.get("solver") is None
    for label, (case, given) in zip(labels, cases, strict=True):
        start = last if takes_a_start and last is not None else False
        try:
            last = case.solve(method, warm_start=start, parameters=given, **options)
        except (InfeasibleError, NotConvergedError) as error:
            if errors == "raise":
                error.add_note(f"In the sweep, at {labels.name} = {plain(label)!r}.")
                raise
            status = "infeasible" if isinstance(error, InfeasibleError) else "not converged"
            lines.append([status, *[np.nan] * (len(columns) - 1)])
        else:
            members = [member for moment in asked.values() for member in np.ravel(last.evaluate(moment))]
            lines.append(["solved", *(getattr(last, name) for name in figures), last.stats.iterations, *members])
    return pd.DataFrame(lines, labels, columns).astype({"iterations": "Int64"})


def _cases(
    problem: BaseProblem, over: str | Parameter, values: Iterable[object], parameters: Overrides | None
) -> tuple[pd.Index, Sequence[tuple[BaseProblem, Values]]]:
    """Each value's label, problem and Parameter values, all checked before the first solve."""
    known = [*_STRENGTHS, *problem.parameters]
    if not isinstance(over, Parameter) and not (isinstance(over, str) and over in known):
        raise ModelError(
            f"sweep() varies one of {known}, not {over!r}.{suggestion(over, known)} To vary other data, make it a "
            "Parameter."
        )
    name = over.name if isinstance(over, Parameter) else over
    values = from_arrow(values)
    is_flat = isinstance(values, Iterable) and not isinstance(values, str | pd.DataFrame)
    if not is_flat or getattr(values, "ndim", 1) == 0:
        raise ModelError(f"sweep() takes a list of values for {name}, or a mapping from labels to values.")
    settings = list(values.values() if isinstance(values, Mapping) else values)
    if not settings:
        raise ModelError(f"sweep() needs at least one value for {name}.")
    fixed = declaration_of(problem).parameter_values(parameters)
    fixed = {key: value for key, value in fixed.items() if value is not None}
    if isinstance(over, str) and over in _STRENGTHS:
        if any(value is None for value in settings):
            raise ModelError(f"Each {name} of a sweep must be a number, not None.")
        cases = [(problem.replace(**{over: value}), fixed) for value in settings]
    else:
        if any(getattr(key, "name", key) == name for key in parameters or {}):
            raise ModelError(f"Parameter {name!r} is swept, so parameters= cannot also fix it.")
        read = declaration_of(problem).parameter_values
        cases = [(problem, fixed | {name: read({over: value})[name]}) for value in settings]
    if isinstance(values, Mapping):
        return pd.Index(list(values), name=name, tupleize_cols=False), cases
    return pd.Index(settings if all(map(np.isscalar, settings)) else range(len(settings)), name=name), cases


def _read_moments(problem: BaseProblem, moments: Mapping[str, Moment] | None) -> dict[str, Moment]:
    if not isinstance(moments, Mapping | None):
        raise ModelError("moments= maps column names to moments, as in {'load': load}.")
    return {
        name: declaration_of(problem).bind(moment, f"moments[{name!r}]") for name, moment in (moments or {}).items()
    }


def _columns(name: str, moment: Moment) -> list[str]:
    if not moment.indexes:
        return [name]
    labels = labels_of(moment.indexes)
    members = (label if labels.nlevels > 1 else (label,) for label in labels)
    return [f"{name}[{', '.join(map(str, member))}]" for member in members]
