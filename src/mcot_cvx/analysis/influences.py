"""How one row's weight moves an optimum: the influence function of its value, its multipliers and its moments.

As the weight `w_i` grows in proportion, the features' means `m` move by `w_i (f̄_i - m)` while the kernel stays. The
constraint rows `A` then move the multipliers, which move the kernel. By the adjoint (see `optimum`), a quantity
`G m + e · λ` has the influence

    h_i = v · f̄_i,        v = G - u'A,        u = (A C A' + K)^+ (A C G' - ε e).

The value needs no solve: by the envelope theorem its influence is the row's soft minimum `φ_i`.

A *quotient* `Q = N / D` has a denominator that the sample moves too: a group's share, in a mean within groups, or a
moment of the source. That changes both `Q` and the tilt that `Q` puts on the kernel. With `s` and `t` the slopes in `Q`
of `v · m` and of `λ · A m`, the influence of `D` is added, times

    (-s Q + t Cov(Q, v · f) / ε) / D.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from mcot_cvx.analysis.spreads import Influence, Samples, groups_key
from mcot_cvx.lowering.chunk import chunk_bytes
from mcot_cvx.lowering.features import Features, Form
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import as_expression
from mcot_cvx.model.labels import arrange, shape_of, size_of
from mcot_cvx.model.moment_values import filled_moment, means_in
from mcot_cvx.model.moments import Known, Mean, Moment, Plus
from mcot_cvx.model.parts import JointDeclaration, of_part
from mcot_cvx.model.ratios import Divided
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold, rewritten, walk


class Quotients:
    """Those in some moments and, in turn, in their denominators.

    Attributes
    ----------
    means
        The distinct means within groups.
    divided, denominators
        The moments that are divided by a moment of the source, and those moments.
    """

    def __init__(self, declaration: Declaration, moments: Sequence[Moment]) -> None:
        self.divided: list[Divided] = []
        self.denominators: list[Moment] = []
        newest = moments
        while newest:
            found = [node for node in walk(*newest) if isinstance(node, Divided)]
            known = set(map(id, self.divided))
            found = [node for node in found if id(node) not in known]
            newest = [_denominator(declaration, node) for node in found]
            self.divided += found
            self.denominators += newest
        means = means_in(*moments, *self.denominators)
        self.means = list({_key(mean): mean for mean in means if mean.by is not None and not mean.is_total}.values())

    @property
    def all(self) -> list[Moment]:
        return [*self.means, *self.divided]


def _key(node: Moment) -> Hashable:
    return (node.part, node.key, node.is_total) if isinstance(node, Mean) else id(node)


def _denominator(declaration: Declaration, node: Divided) -> Moment:
    """In a Joint its means are over the numerator's part, if they can be."""
    owners = {mean.part for mean in means_in(node)}

    def leaf(term: Moment) -> Moment:
        if not isinstance(term, Mean) or term.part is not None or not isinstance(declaration, JointDeclaration):
            return term
        if len(owners) == 1:
            term = of_part(term, str(*owners))
        elif term.by is None and term.expression.source is None:
            return term
        return declaration.bind(term, f"The denominator of `{node}`")

    return rewritten(filled_moment(node.operand, node.values), leaf)


def _zero(like: Moment) -> Moment:
    return Known(np.zeros(shape_of(like.indexes)), like.indexes)


class _Probe(Mean):
    """Added to a quotient, so that a linear map shows the slopes in its members, which have the numbers in `span`."""

    span: slice

    def __init__(self, quotient: Moment, span: slice) -> None:
        super().__init__(as_expression(0.0), None, False)
        self._set(indexes=quotient.indexes, span=span)


class _Probes(Features):
    """The members of some quotients, as if they were the only features."""

    def __init__(self, quotients: Sequence[Moment]) -> None:
        ends = list(accumulate((size_of(node.indexes) for node in quotients), initial=0))
        self.size = ends[-1]
        self.spans = {_key(node): slice(*pair) for node, pair in zip(quotients, pairwise(ends), strict=True)}

    def placed(self, moment: Moment) -> Moment:
        """A moment with no quotient is left out, which spares writing out its long running sums."""

        def rule(node: Moment, *children: Moment) -> Moment:
            rebuilt = node.with_children(children) if children else node
            return Plus(rebuilt, _Probe(node, self.spans[_key(node)])) if _key(node) in self.spans else rebuilt

        return fold(moment, rule) if any(_key(node) in self.spans for node in walk(moment)) else _zero(moment)

    def covers(self, moment: Moment) -> bool:
        return True

    def form_of(self, mean: Mean, source: Table) -> Form:
        numbers = np.arange(mean.span.start, mean.span.stop) if isinstance(mean, _Probe) else np.zeros(0, dtype=int)
        columns = numbers.reshape(*shape_of(mean.indexes), int(isinstance(mean, _Probe)))
        return Form(columns, np.ones(columns.shape))


class Lines:
    """The members of some moments and then of their denominators, stacked. The program has the features of all.

    Attributes
    ----------
    matrix
        Lines × features. Unlike the program's, it keeps the features that read only the source.
    slopes
        Lines × the members of all the quotients.
    denominators
        For each of those, its lines and its values.
    """

    def __init__(
        self, program: Program, moments: Sequence[Moment], quotients: Quotients, value_of: Callable[[Moment], Array]
    ) -> None:
        source = program.declaration.source
        stacked = [*moments, *quotients.denominators]
        self.quotients = quotients
        self.matrix = program.recipe.features.linear_map(stacked, source)
        self.height = self.matrix.shape[0]
        self._probes = _Probes(quotients.all)
        self.slopes = self._probes.linear_map([self._probes.placed(moment) for moment in stacked], source)
        self._values = np.concatenate([np.zeros(0), *(value_of(node).ravel() for node in quotients.all)])
        self.denominators = []
        first = sum(size_of(moment.indexes) for moment in moments)
        for node in quotients.divided:
            lines = first + np.arange(node.factor.size).reshape(node.factor.shape)
            self.denominators.append((lines, 1 / node.factor))
            first += lines.size

    def padded(self, weights: Array) -> Array:
        """Weights on the first lines, with zeros on the others."""
        return np.concatenate([weights, np.zeros((self.height - len(weights), *weights.shape[1:]))])

    def batches(self, count: int) -> list[Array]:
        """The numbers of so many quantities, as many at a time as have room for a column of weights each."""
        width = max(1, int(chunk_bytes() // (8 * max(1, *self.matrix.shape, self.slopes.shape[1]))))
        return np.split(np.arange(count), np.arange(width, count, width))

    def influence(self, weights: Array, samples: Samples, pulls: Array | float = 0.0) -> Influence:
        """That of `weights' lines` under a kernel that stays, and of any `pulls`: `t Cov(Q, v · f) / ε` by member."""
        weights = self.padded(weights)
        terms = pulls - (self.slopes.T @ weights) * self._values[:, None]
        newest = terms
        while self.denominators and newest.any():  # once for each level of denominators within denominators
            handed = self._handed_to_denominators(newest)
            newest = -(self.slopes.T @ handed) * self._values[:, None]
            weights += handed
            terms = terms + newest
        on_groups: dict[Hashable, Array] = {}
        for mean in self.quotients.means:
            key = groups_key(mean)
            shares = samples.group_shares[key]
            own = terms[self._probes.spans[_key(mean)]].reshape(len(shares), -1, weights.shape[1])
            on_groups[key] = on_groups.get(key, 0.0) + own.sum(axis=1) / shares[:, None]
        return Influence(self.matrix.T @ weights, np.zeros(weights.shape[1]), on_groups)

    def _handed_to_denominators(self, terms: Array) -> Array:
        handed = np.zeros((self.height, terms.shape[1]))
        for node, (lines, values) in zip(self.quotients.divided, self.denominators, strict=True):
            read = np.broadcast_to(arrange(lines, node.factor_indexes, node.indexes), shape_of(node.indexes))
            np.add.at(handed, read.ravel(), terms[self._probes.spans[_key(node)]])
            handed[lines.ravel()] /= values.reshape(-1, 1)
        return handed


def columns_of(height: int, places: Array, values: Array) -> Array:
    """A column for each member, with its values at its places. The last axis of both runs over the members."""
    columns = np.zeros((height, places.shape[-1]))
    columns[places, np.arange(places.shape[-1])] = values
    return columns
