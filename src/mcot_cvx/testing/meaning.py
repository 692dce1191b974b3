"""Three properties of the modelling language, on tables of every dtype.

1. An expression means what NumPy and pandas make of it on the same data, or it is refused.
2. A Parameter means what its value would in the same place.
3. A Dask frame means what the same frame does in memory.

A condition is one function, which is called with pandas Series for the right answer and with symbols for ours. It is
put in a cost, in `allowed` and in a moment. With no constraints and an epsilon of 1 the optimal kernel is a softmax, so
the value, the moment and the policy for new rows each have a closed form.
"""

import datetime
import operator
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from hypothesis import strategies as st

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, Foreign
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.functions import array, window
from mcot_cvx.model.moments import E
from mcot_cvx.model.parameters import Parameter
from mcot_cvx.model.populations import Choice, Source
from mcot_cvx.problem import Problem
from mcot_cvx.spaces.trajectories.model import Chain, Process
from mcot_cvx.testing.case import require
from mcot_cvx.testing.forms import pick

LEVELS = 36  # of each type: enough for lowering to give a family an operator of its own


class ColumnType(NamedTuple):
    family: str  # types of one family hold the same values, and are the likeliest to be compared
    values: Sequence[object]  # as a user would type them
    dtype: object
    texts: Sequence[str] = ()  # the same as text, if pandas reads that

    def column(self, levels: Array) -> pd.Series:
        return pd.Series([self.values[level] for level in levels], dtype=self.dtype)


def _types() -> dict[str, ColumnType]:
    steps = range(LEVELS)
    small = list(steps)
    tenths = [round(3.7 + step / 10, 1) for step in steps]
    long = [202603020000000001 + step for step in steps]
    words = [f"site {step:02}" for step in steps]
    truths = [step % 2 == 1 for step in steps]
    days = pd.date_range("2026-03-02", periods=LEVELS)
    day_texts = list(days.strftime("%Y-%m-%d"))
    ticks = list(days[0] + pd.to_timedelta(small, unit="ns"))
    hours = [pd.Timedelta(hours=step) for step in steps]
    zoned = days.tz_localize("Europe/Paris")
    dates = list(days.date)
    types = {name: ColumnType("number", small, name) for name in ("int8", "uint8", "int64", "Int32", "int64[pyarrow]")}
    for name in ("float16", "float32", "float64", "Float32", "Float64", "float[pyarrow]", "double[pyarrow]"):
        types[name] = ColumnType("number", tenths, name)
    for name in ("bool", "boolean", "bool[pyarrow]", "object"):
        types[f"truth {name}"] = ColumnType("number", truths, name)
    for name in ("int64", "uint64", "Int64", "int64[pyarrow]", "object", "category"):
        types[f"long {name}"] = ColumnType("long", long, name)
    for name in ("object", "string[python]", "string[pyarrow]", "category"):
        types[f"text {name}"] = ColumnType("text", words, name)
    return types | {
        "sparse": ColumnType("number", tenths, pd.SparseDtype(float, 3.7)),
        "ordered numbers": ColumnType("number", small, pd.CategoricalDtype(small[::-1], ordered=True)),
        "long decimal": ColumnType("long", [Decimal(number) for number in long], object),
        "beyond int64": ColumnType("long", [2**63 + step for step in steps], "uint64"),
        "ordered text": ColumnType("text", words, pd.CategoricalDtype(words[1::2] + words[::2], ordered=True)),
        "dates as text": ColumnType("time", day_texts, object),
        "datetime64[s]": ColumnType("time", list(days), "datetime64[s]", day_texts),
        "datetime64[ns]": ColumnType("time", ticks, "datetime64[ns]", [str(tick) for tick in ticks]),
        "zoned": ColumnType("time", list(zoned), zoned.dtype, day_texts),
        "utc": ColumnType("time", list(zoned.tz_convert("UTC")), "datetime64[us, UTC]"),
        "date": ColumnType("time", dates, object),
        "datetime": ColumnType("time", list(days.to_pydatetime()), object),
        "time categories": ColumnType("time", list(days), "category"),
        "arrow date": ColumnType("time", dates, pd.ArrowDtype(pa.date32())),
        "arrow time": ColumnType("time", list(days), pd.ArrowDtype(pa.timestamp("us"))),
        "period": ColumnType("time", list(days.to_period("D")), "period[D]", day_texts),
        "timedelta64": ColumnType("duration", hours, "timedelta64[s]", [f"{step}h" for step in steps]),
        "timedelta": ColumnType("duration", [datetime.timedelta(hours=step) for step in steps], object),
        "arrow duration": ColumnType("duration", hours, pd.ArrowDtype(pa.duration("s"))),
        "clock": ColumnType("duration", [datetime.time(8, step) for step in steps], object),
    }


TYPES = _types()


def related_type(rng: np.random.Generator, name: str) -> str:
    """Mostly the type itself or one of its family, and now and then any."""
    chance = rng.random()
    if chance < 0.4:
        return name
    names = [other for other in TYPES if chance > 0.9 or TYPES[other].family == TYPES[name].family]
    return names[rng.integers(len(names))]


FORMS = ("source", "choice", "columns", "index", "source index", "isin", "bits", "window", "groups")
_EQUALITIES = (operator.eq, operator.ne)
_RELATIONS = (operator.eq, operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge)
_ROWS = 6
_CHOICES = 5
_IN_USE = 4  # of a type's levels, so that rows and choices often agree
_DASK_CASES = 5  # that share the start of a cluster
_SLOT = 900
_NOON = 1_767_225_600  # in Unix seconds, which float32 cannot hold

Outcome = dict[str, Array] | ModelError


@dataclass(frozen=True)
class MeaningCase:
    """A condition on a column of one type and an operand of another. The seed settles the rest."""

    seed: int
    form: str
    ours: str  # the type of the column
    theirs: str  # and of what it is compared with
    space: str  # the kind of choice
    is_plain: bool = False  # whether the columns are Python's objects in place of their type

    def _rng(self, part: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, part])

    @cached_property
    def relation(self) -> Callable[..., Foreign]:
        return pick(self._rng(0), _RELATIONS)

    @cached_property
    def source(self) -> pd.DataFrame:
        rng = self._rng(2)
        column = TYPES[self.ours].column(rng.integers(_IN_USE, size=_ROWS))
        if self.is_plain:
            column = column.astype(object)
        need = pd.Series(_SLOT + rng.integers(-5, 6, _ROWS), dtype=pick(rng, ("float32", "Float32", "int16", float)))
        return pd.DataFrame({"c": column, "need": need, "first": 0, "weight": rng.uniform(1, 2, _ROWS)})

    @cached_property
    def choice(self) -> pd.DataFrame:
        """Often sorted, so that bisection is tried."""
        rng = self._rng(3)
        levels = rng.integers(_IN_USE, size=_CHOICES)
        column_type = TYPES[self.theirs if self.form in ("columns", "bits") else self.ours]
        column = column_type.column(np.sort(levels) if rng.random() < 0.7 else levels)
        if self.is_plain:
            column = column.astype(object)
        return pd.DataFrame({"c": column, "start": _NOON + _SLOT * levels, "price": rng.random(_CHOICES)})

    @cached_property
    def is_text(self) -> bool:
        return self.ours == self.theirs and bool(TYPES[self.ours].texts) and self._rng(4).random() < 0.5

    @cached_property
    def value(self) -> Foreign:
        """One value: as it is typed, as text, or as it comes out of a column."""
        rng = self._rng(5)
        level = int(rng.integers(_IN_USE))
        if self.is_text:
            return TYPES[self.theirs].texts[level]
        if rng.random() < 0.6:
            return TYPES[self.theirs].values[level]
        return TYPES[self.theirs].column(np.array([level])).array[0]

    @cached_property
    def labels(self) -> pd.Index | None:
        """The members of the condition, if it is a family."""
        if self.form == "window":
            return pd.Index(_NOON + _SLOT * np.arange(_IN_USE + 2))
        if "index" not in self.form:
            return None
        levels = self._rng(6).permutation(pick(self._rng(7), (_IN_USE, LEVELS)))
        if self.is_text:
            return pd.Index(TYPES[self.theirs].texts)[levels]
        column = TYPES[self.theirs].column(levels)
        if column.dtype == "float16":
            column = column.astype("float32")
        return pd.Index(column, dtype=column.dtype).unique()

    def condition(self, x: Foreign, y: Foreign, operand: Foreign) -> Foreign:
        """The operand is a single value, or the Index or one of its labels."""
        if self.form == "window" and isinstance(operand, Index):
            return window(operand, y.start, y.start + x.need)
        if self.form == "window":
            return (y.start <= operand) & (operand < y.start + x.need.astype(float))
        if self.form == "isin":
            return x.c.isin([operand, TYPES[self.theirs].values[0]])
        if self.form == "bits":
            return (x.c & y.c) != 0
        if self.form == "columns":
            return self.relation(x.c, y.c)
        if self.form == "groups":
            return y.price > x.weight - 1
        return self.relation(x.c if self.form.startswith("source") else y.c, operand)

    @cached_property
    def truth(self) -> Array | None:
        """Members × rows × choices, by pandas. None if it raises."""
        x = self.source.iloc[np.repeat(np.arange(_ROWS), _CHOICES)].reset_index(drop=True)
        y = self.choice.iloc[np.tile(np.arange(_CHOICES), _ROWS)].reset_index(drop=True)
        operands = [self.value] if self.labels is None else [self.labels.array[i] for i in range(len(self.labels))]
        if self.labels is not None:  # an array's floats have a width, though Arrow hands them out as Python's
            operands = [np.float64(each) if type(each) is float else each for each in operands]
        if TYPES[self.theirs].family == "long" and (self.labels is not None or self.form == "isin"):
            operands = [int(each) for each in operands]  # pandas rounds or misses some mixtures of integer types
        if self.ours == "long decimal" and self.labels is not None:  # decimals take Python's integers, not NumPy's
            operands = [int(each) if isinstance(each, np.integer) else each for each in operands]
        try:
            with warnings.catch_warnings(action="ignore"):
                if self.form == "groups":
                    x.groupby("c", observed=True).size()
                found = [np.asarray(self.condition(x, y, operand), dtype=bool) for operand in operands]
        except (TypeError, ValueError, NotImplementedError, ArithmeticError, AttributeError):
            return None
        return np.reshape(found, (-1, _ROWS, _CHOICES))

    @property
    def must_be_accepted(self) -> bool:
        """A value of the column's own type leaves nothing in doubt, so refusing it would be a fault."""
        if self.truth is None or (self.ours != self.theirs and self.form not in ("window", "groups")):
            return False
        if self.form == "bits":
            return TYPES[self.ours].family == "number"
        if self.form == "isin":  # which converts neither text nor a float64
            return not self.is_text and self.ours.lower() not in ("float16", "float32", "float[pyarrow]")
        return self.ours != "float[pyarrow]" or self.relation not in _EQUALITIES  # Arrow widens the column

    def expected(self) -> dict[str, Array]:
        assert self.truth is not None
        first = self.truth[0]
        is_allowed = first if self._limits_choices else np.ones(first.shape, dtype=bool)
        kernel = is_allowed * np.exp(-self.choice["price"].to_numpy() - np.tensordot(self._prices, self.truth, 1))
        shares = (self.source["weight"] / self.source["weight"].sum()).to_numpy()
        value = -shares @ np.log(kernel.sum(axis=1) / is_allowed.sum(axis=1))
        kernel /= kernel.sum(axis=1, keepdims=True)
        by_row = (self.truth * kernel).sum(axis=2) * shares
        moment = by_row.sum(axis=1)
        if self.form == "groups":
            sums = pd.DataFrame({"mass": by_row[0], "share": shares}).groupby(self.source["c"], observed=True).sum()
            moment = (sums["mass"] / sums["share"]).to_numpy()
        return {"value": value, "moment": moment, **({"policy": kernel[::-1]} if self.space == "table" else {})}

    @cached_property
    def _prices(self) -> Array:
        return self._rng(8).uniform(1, 2, 1 if self.labels is None else len(self.labels))

    @property
    def _limits_choices(self) -> bool:
        """Whether the condition is also `allowed`, as it can be if it leaves each row a choice."""
        is_possible = (
            not self.is_plain
            and self.labels is None
            and self.truth is not None
            and bool(self.truth[0].any(axis=1).all())
        )
        return is_possible and self.space == "table" and self.seed % 2 == 0

    def outcome(self, source: Foreign = None, operand: object = None) -> Outcome:
        """Ours, with another form of the source or of the single value if one is given."""
        try:
            return self._solved(self.source if source is None else source, self.value if operand is None else operand)
        except ModelError as error:
            return error

    def _solved(self, source: Foreign, operand: object) -> dict[str, Array]:
        x = Source(source, weights="weight")
        y = self._choices()
        if self.labels is None:
            condition = self.condition(x, y, operand)
            cost = y.price + self._prices[0] * condition
        else:
            member = Index("member", self.labels)
            condition = self.condition(x, y, member)
            cost = y.price + (array(self._prices, member) * condition).sum(member)
        allowed = condition if self._limits_choices else None
        moment = E(condition, by=x.c if self.form == "groups" else None)
        never_binding = {"moment": moment <= 2}
        cost = cost if self.space == "table" else cost.sum("step")
        solution = Problem(x, y, cost=cost, allowed=allowed, constraints=never_binding, epsilon=1).solve()
        found = {"value": np.array(solution.value), "moment": np.ravel(solution.evaluate(moment))}
        if self.space == "table":
            found["policy"] = solution.policy(self.source[::-1]).toarray()
        return found

    def _choices(self) -> Choice:
        """The same choices as a table, as the states of a chain of one step, or as the actions of a process."""
        step = Index("step", [0])
        if self.space == "chain":
            return Chain(self.choice, transition=np.full((_CHOICES,) * 2, 1 / _CHOICES), over=step, start="first")
        if self.space == "process":
            return Process({"state": [0]}, self.choice, transition=[[[1.0]]] * _CHOICES, over=step, start="first")
        return Choice(self.choice)


def random_meaning_case(seed: int, form: str | None = None, ours: str | None = None) -> MeaningCase:
    rng = np.random.default_rng([seed, 17])
    ours = ours or pick(rng, list(TYPES))
    space = pick(rng, ("table", "table", "table", "chain", "process"))
    return MeaningCase(seed, form or pick(rng, FORMS), ours, related_type(rng, ours), space)


def meaning_cases() -> st.SearchStrategy[MeaningCase]:
    """A Hypothesis strategy for conditions on columns of every type."""
    return st.builds(random_meaning_case, st.integers(0, 2**32), st.sampled_from(FORMS), st.sampled_from(list(TYPES)))


def _require_same(found: Outcome, wanted: Outcome, what: str) -> None:
    if isinstance(found, ModelError) or isinstance(wanted, ModelError):
        require(isinstance(found, ModelError) and isinstance(wanted, ModelError), f"{what}: {found!r}, not {wanted!r}")
        return
    for name, values in wanted.items():
        is_same = np.shape(found[name]) == np.shape(values) and np.allclose(found[name], values, rtol=1e-7, atol=1e-9)
        require(is_same, f"{what}: the {name} is {found[name]}, not {values}")


def means_what_pandas_does(case: MeaningCase) -> bool:
    """Property 1. Returns whether the condition was accepted."""
    found = case.outcome()
    if isinstance(found, ModelError):
        require(not case.must_be_accepted, f"{case} is refused: {found}")
        return False
    # Where pandas raises, as between two sets of categories, only its answer on Python's own objects will do.
    oracle = replace(case, is_plain=True) if case.truth is None else case
    require(oracle.truth is not None, f"{case} is accepted, though pandas refuses it")
    _require_same(found, oracle.expected(), str(case))
    return True


def parameter_means_its_value(case: MeaningCase) -> None:
    """Property 2: in the case's condition if that has a single value, and then beside indexes."""
    if case.form in ("source", "choice"):
        found = case.outcome(operand=Parameter("value", case.value))
        _require_same(found, case.outcome(), f"With a Parameter, {case}")
    else:
        rng = np.random.default_rng([case.seed, 18])
        value = pick(rng, _VALUES)(rng)
        declare = partial(_beside_indexes, pick(rng, _FORMULAS), pick(rng, _PLACES))
        _require_same(declare(Parameter("value", value)), declare(value), f"With a Parameter of {value!r}, {case}")


_HOURS = Index("hour", [2, 0, 1])
_SITES = Index("site", [0, 1, 2])  # the same labels, so that nothing but the name tells the two apart
_PLACES = ("bound", "cost", "feature", "allowed")
_VALUES: tuple[Callable[[np.random.Generator], object], ...] = (
    lambda rng: rng.uniform(1, 2),
    lambda rng: np.float32(rng.uniform(1, 2)),
    lambda rng: int(rng.integers(1, 3)),
    lambda rng: rng.uniform(1, 2, 3).astype("float32"),
    lambda rng: rng.uniform(1, 2, (3, 3)),
    lambda rng: pd.Series(rng.uniform(1, 2, 3), pd.Index(rng.permutation(3), name="hour")),
    lambda rng: pd.DataFrame(rng.uniform(1, 2, (3, 3))).rename_axis(index="site", columns="hour"),
)
_FORMULAS: tuple[Callable[[Foreign], Foreign], ...] = (
    lambda value: array(value, _HOURS),
    lambda value: array(value, _HOURS, _SITES),
    lambda value: value * array([1.0, 1.2, 1.1], _HOURS),
    lambda value: value * array([1.0, 1.2, 1.1], _HOURS) * array([1.3, 1.0, 1.1], _SITES),
    lambda value: (1 + _HOURS / 9) * (1 + _SITES / 7) * value,
    lambda value: np.maximum(array(2 * value - 1, _HOURS), 1 + _SITES / 3),
)


def _beside_indexes(formula: Callable[[Foreign], Foreign], place: str, value: object) -> Outcome:
    """A problem on hours × sites, with the formula's numbers, which are at least 1, in one place."""
    x = Source({"size": [1.0, 2.0]})
    y = Choice.grid(hour=range(3), site=range(3))
    is_at = (y.hour == _HOURS) * (y.site == _SITES)
    cost = x.size * (y.hour + 2 * y.site)
    allowed = None
    try:
        numbers = formula(value)
        limit = E(is_at) <= 2 / 9
        if place == "bound":
            limit = E(is_at) <= numbers / 9
        if place == "feature":
            limit = E(is_at * numbers) <= 0.5
        if place == "cost":
            cost = cost * (is_at * numbers).sum()
        if place == "allowed":
            allowed = ((is_at * numbers).sum() <= 1.8) | (y.hour + y.site > 1)
        solution = Problem(x, y, cost=cost, allowed=allowed, constraints={"limit": limit}, epsilon=1).solve()
    except ModelError as error:
        return error
    return {"value": np.array(solution.value), "kernel": solution.kernel().toarray()}


def dask_means_the_same(case: MeaningCase) -> None:
    """Property 3. It needs a running `distributed.Client`."""
    import dask
    import dask.dataframe as dd

    table = replace(case, space="table")  # a Chain and a Process take no Dask frame
    with dask.config.set({"dataframe.convert-string": False}):  # or Dask itself would turn all objects into text
        frame = dd.from_pandas(table.source, npartitions=1 + case.seed % 3)
        _require_same(table.outcome(frame), table.outcome(), f"On Dask, {case}")


@contextmanager
def local_client() -> Iterator[None]:
    """A Dask cluster of one worker in this process."""
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with Client(processes=False, protocol="tcp://", n_workers=1, threads_per_worker=1, **local):
        yield


def check_meaning(seed: int, on_dask: bool = False) -> None:
    """The first two properties on the seed's case and, if asked, the third on it and on the few before it."""
    case = random_meaning_case(seed)
    means_what_pandas_does(case)
    parameter_means_its_value(case)
    if on_dask:
        with local_client():
            for earlier in range(max(seed - _DASK_CASES, -1) + 1, seed + 1):
                dask_means_the_same(random_meaning_case(earlier))
