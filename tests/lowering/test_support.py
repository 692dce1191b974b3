import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcot_cvx as mc
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.populations import table_of
from mcot_cvx.spaces.table.lowering.support import Support
from mcot_cvx.spaces.table.lowering.values import ChoiceCache, ChunkEvaluator

rng = np.random.default_rng(0)
x = mc.Source({"a": rng.integers(0, 12, 30) * 0.1, "b": rng.integers(0, 12, 30) * 0.1})
rising = np.sort(rng.integers(0, 12, 15)) * 0.1
y = mc.Choice({"up": rising, "down": rising[::-1], "mixed": rng.permutation(rising)}, weights=np.arange(15) % 7)

sides = st.builds(
    lambda column, form: form(y[column]),
    st.sampled_from(list(y)),
    st.sampled_from([lambda v: v, lambda v: v + x.a, lambda v: v - x.a, lambda v: x.a - v, lambda v: v * x.a]),
)
conditions = st.builds(
    lambda side, limit, compare, flip: compare(limit, side) if flip else compare(side, limit),
    sides,
    st.sampled_from([x.b, x.b - x.a, 0.3, y.up]),
    st.sampled_from([operator.lt, operator.le, operator.gt, operator.ge, operator.ne]),
    st.booleans(),
)


@given(st.lists(conditions, min_size=1, max_size=3))
def test_bisection_lists_exactly_the_cells_of_the_definition(parts):
    allowed = parts[0]
    for part in parts[1:]:
        allowed = allowed & part
    source, choice = table_of(x), table_of(y)
    cells = Support(allowed, choice).cells(ChunkEvaluator(source, choice, ChoiceCache()))
    expected = np.nonzero(np.broadcast_to(evaluate(allowed, source, choice), (30, 15)) * choice.weights)
    np.testing.assert_array_equal([cells.row_numbers(), cells.choice_numbers()], expected)


def test_allowed_must_be_a_truth_value():
    with pytest.raises(mc.ModelError, match="true or false"):
        mc.Problem(x, y, cost=0, allowed=y.up, epsilon=1).solve()
