"""How one row's weight moves an optimum: the influence function of its value, its multipliers and its moments.

As the weight `w_i` grows in proportion, the features' means `m` move by `w_i (f̄_i - m)` while the kernel stays. The
constraint rows `A` then move the multipliers, which move the kernel. By the adjoint (see `optimum`), a quantity
`G m + e · λ` has the influence

    h_i = v · f̄_i,        v = G - u'A,        u = (A C A' + K)^+ (A C G' - ε e).

The value needs no solve: by the envelope theorem its influence is the row's soft minimum `φ_i`.

A mean within a group is a quotient `Q = E(f 1_g) / p_g`, whose share `p_g` moves too. That changes both `Q` and the tilt
that `Q` puts on the kernel. With `s` and `t` the slopes in `Q` of `v · m` and of `λ · A m`, each row of the group gets

    (-s Q + t Cov(Q, v · f) / ε) / p_g.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from mcot_cvx.analysis.spreads import Influence, Samples, groups_key
from mcot_cvx.lowering.features import Features, Form
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import shape_of, size_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import Known, Mean, Moment
from mcot_cvx.model.table import Table
from mcot_cvx.results.plan import Plan


def quotients_in(moments: Sequence[Moment]) -> list[Mean]:
    """The distinct means within groups."""
    return list({(mean.part, mean.key): mean for mean in means_in(*moments) if _is_quotient(mean)}.values())


def _is_quotient(mean: Mean) -> bool:
    return mean.by is not None and not mean.is_total


class _QuotientMembers(Features):
    """The members of the quotients, as if they were the only features."""

    def __init__(self, quotients: Sequence[Mean]) -> None:
        self.size = 0
        self.numbers = {}
        for mean in quotients:
            self.numbers[mean.part, mean.key] = self.size + np.arange(size_of(mean.indexes))
            self.size += size_of(mean.indexes)

    def covers(self, moment: Moment) -> bool:
        return True

    def form_of(self, mean: Mean, source: Table) -> Form:
        shape = shape_of(mean.indexes)
        if not _is_quotient(mean):
            return Form(np.zeros((*shape, 0), dtype=int), np.zeros((*shape, 0)))
        return Form(self.numbers[mean.part, mean.key].reshape(*shape, 1), np.ones((*shape, 1)))


class Lines:
    """The members of some moments, stacked, as functions of the sample. The plan's program has their features.

    Attributes
    ----------
    matrix
        Lines × features. Unlike the program's, it keeps the features that read only the source.
    slopes
        Lines × the members of `quotients`.
    """

    def __init__(self, plan: Plan, moments: Sequence[Moment]) -> None:
        source = plan.program.declaration.source
        self.matrix = plan.program.recipe.features.linear_map(moments, source)
        self.quotients = quotients_in(moments)
        self._members = _QuotientMembers(self.quotients)
        grouped = [each if quotients_in([each]) else _zero(each) for each in moments]  # which spares a long running sum
        self.slopes = self._members.linear_map(grouped, source)
        self._values = np.concatenate([np.zeros(0), *map(plan.linear_part, self.quotients)])

    def influence(self, weights: Array, samples: Samples, pulls: Array | float = 0.0) -> Influence:
        """That of `weights' lines` under a kernel that stays, and of any `pulls`: `t Cov(Q, v · f) / ε` by member."""
        terms = pulls - (self.slopes.T @ weights) * self._values[:, None]
        on_groups: dict[Hashable, Array] = {}
        for mean in self.quotients:
            key = groups_key(mean)
            shares = samples.group_shares[key]
            own = terms[self._members.numbers[mean.part, mean.key]].reshape(len(shares), -1, weights.shape[1])
            on_groups[key] = on_groups.get(key, 0.0) + own.sum(axis=1) / shares[:, None]
        return Influence(self.matrix.T @ weights, np.zeros(weights.shape[1]), on_groups)


def _zero(like: Moment) -> Moment:
    return Known(np.zeros(shape_of(like.indexes)), like.indexes)
