"""The graph of some groups of rows, with the reference, the cost and the features on it; or why there is none."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import member_text, size_of
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.trajectories.features import TrajectoryFeatures, firsts
from mcot_cvx.spaces.trajectories.graph import LARGEST, Dynamics, Entries, Graph, arc_places, bellman, normalised
from mcot_cvx.spaces.trajectories.steps import factors, summands
from mcot_cvx.spaces.trajectories.tables import ChainTable, ProcessTable, action_text
from mcot_cvx.spaces.trajectories.terms import StepEvaluator, StepTerms, centred, explore, summed

_ENTRIES_A_PLACE = 2  # for which there is room at the first try
_BYTES_AN_ENTRY = 32  # a place, a column and a value, and their copies
_MOST_ACTIONS = 3  # that a message lists
_FAULTS = {
    "allowed": ("is not 0 or 1", "It must be true or false: mend missing data, and put weights in reference=."),
    "reference": ("is negative, infinite or NaN", "It must be finite and not negative."),
    "cost": ("is NaN or -inf", "Mend the data, or forbid the state with allowed= or a cost of +inf."),
}


class Rules:
    """What all rows have in common: the moves, and the pieces of `cost`, `allowed` and `reference`."""

    def __init__(self, declaration: Declaration) -> None:
        self.table = table = cast(ChainTable | ProcessTable, declaration.choice)
        given = {"cost": declaration.cost, "allowed": declaration.allowed, "reference": declaration.reference}
        self.arguments = {name: expression for name, expression in given.items() if expression is not None}
        self.pieces = {
            name: summands(expression, "cost=") if name == "cost" else factors(expression, name, name == "allowed")
            for name, expression in self.arguments.items()
        }
        if isinstance(table, ChainTable):
            fans = table.matrices.indptr
            pointers = np.arange(table.matrices.nnz + 1, dtype=np.uint32)
            targets = table.matrices.indices
            probabilities = np.ones(len(targets))
            self.blocks = len(table) * np.arange(len(table.over))[None] % table.matrices.shape[0]
        else:
            fans = np.arange(0, table.transitions.shape[0] + 1, len(table.actions))
            pointers = table.transitions.indptr.astype(np.uint32)
            targets = table.transitions.indices
            probabilities = table.transitions.data
            self.blocks = table.blocks // len(table.actions)
        sizes = fans[self.blocks + len(table)] - fans[self.blocks]
        self.most_moves = int(sizes.sum(axis=1).max())  # of one group, over all steps
        arrays = (fans.astype(np.uint32), pointers, targets.astype(np.uint32), probabilities)
        self.dynamics = Dynamics(*arrays, len(table), int(sizes.max()), isinstance(table, ChainTable))
        self.evaluator = StepEvaluator(table, self.dynamics)


@dataclass(frozen=True, eq=False)
class Groups:
    """Some rows, each with its group and its start. The rows of a group must agree on all that is asked of them."""

    rules: Rules
    rows: Table
    group: Array
    start: Array
    is_everywhere: bool = False  # states that no start leads to are kept too
    _evaluated: dict[str, StepTerms] = field(default_factory=dict, init=False)

    @cached_property
    def heads(self) -> Table:
        """A row of each group."""
        return self.rows.take(firsts(self.group))

    def mix(self, weights: Array) -> Array:
        """The rows' weights, added up by group and start."""
        states = len(self.rules.table)
        return np.bincount(self.group * states + self.start, weights, len(self.heads) * states).reshape(-1, states)

    def terms(self, name: str) -> StepTerms:
        """Of `cost`, `allowed` or `reference`."""
        if name not in self._evaluated:
            rules = self.rules
            parts = [(piece, rules.arguments[name].indexes, 0) for piece in rules.pieces.get(name, [])]
            self._evaluated[name] = rules.evaluator.terms(parts, self.heads, keeps_zeros=name != "cost")
        return self._evaluated[name]

    def arcs(self) -> tuple[Graph, Array, Array]:
        """The graph of the viable moves of finite cost, with each arc's log reference and expected cost."""
        bars = self._bars()
        graph = self._viable(bars)
        log_reference = self._log_reference(graph)
        allowed = self.terms("allowed")
        if not ((allowed.values == 0) | (allowed.values == 1)).all():
            self._refuse(graph, self._summed(graph, allowed.changed(lambda values: values != 1)) > 0, "allowed")
        terms = self.terms("cost")
        cost = self._summed(graph, terms)
        if (cost == np.inf).any():  # which forbids a move, and leaves the reference as it is
            bars[f"the cost `{self.rules.arguments['cost']}` is +inf"] = terms.changed(np.isposinf)
            finite = self._viable(bars)
            kept = graph.find(finite, np.arange(len(self.heads)))
            graph = finite
            log_reference = log_reference[kept]
            cost = np.minimum(cost[kept], LARGEST)
        self._refuse(graph, ~np.isfinite(cost), "cost")
        return graph, log_reference, cost

    def feature_terms(self, features: TrajectoryFeatures) -> tuple[StepTerms, tuple[Array, Array]]:
        """The features' terms, and their `shifts` as `terms.centred` takes them."""
        heads = self.heads
        families = list(features.families.values())
        parts = [(piece, each.mean.expression.indexes, each.first) for each in families for piece in each.pieces]
        terms = self.rules.evaluator.terms(parts, heads)
        starts = np.array([family.first for family in families], dtype=np.int64)
        by_group = np.array([family.firsts(heads) - family.first for family in families], dtype=np.int64)
        return terms, (np.searchsorted(starts, terms.members, "right") - 1, by_group.reshape(-1, len(heads)))

    def entries(self, features: TrajectoryFeatures, graph: Graph, mix: Array) -> tuple[Entries, Array]:
        """The centred features, and the `sums` of `terms.centred`."""
        heads = self.heads
        dynamics = self.rules.dynamics
        terms, shifts = self.feature_terms(features)
        places = len(graph.states) if dynamics.is_chain else len(graph.moves)
        room = _ENTRIES_A_PLACE * places * len(heads) * graph.steps // (len(graph.layers) - 1)
        while True:
            sums = np.zeros((4, features.size))
            entries = Entries(*centred(graph, dynamics, terms, shifts, mix.sum(axis=1), sums, room))
            if entries.layers[-1] <= room:
                break
            room = int(entries.layers[-1])
            require_memory(_BYTES_AN_ENTRY * room, f"Lowering {room:,} values of features")
        is_finite = np.isfinite(entries.values)
        if not is_finite.all():
            entry = int(is_finite.argmin())
            column = int(entries.columns[entry])
            family = [each for each in features.families.values() if each.first <= column][-1]
            member = (column - family.first) % size_of(family.mean.expression.indexes)
            arc = int((arc_places(graph, dynamics) == entries.places[entry]).argmax())
            raise family.not_finite(entries.values[entry], member, self._place(graph, arc))
        return entries, sums

    def _bars(self) -> dict[str, StepTerms]:
        """What rules a move out, by the words for it."""
        rules = self.rules
        bars = {}
        for name, verb in (("allowed", "is false"), ("reference", "is zero")):
            if name in rules.arguments:
                bars[f"{name}=`{rules.arguments[name]}` {verb}"] = self.terms(name).changed(lambda values: values == 0)
        if isinstance(rules.table, ProcessTable) and not rules.table.actions.weights.all():
            bars["the action's weight is zero"] = rules.evaluator.on_actions(rules.table.actions.weights == 0)
        return bars

    def _summed(self, graph: Graph, terms: StepTerms) -> Array:
        return summed(graph, self.rules.dynamics, terms)

    def _explore(self, bars: list[StepTerms]) -> Graph:
        rules = self.rules
        is_start = self.mix(np.ones(len(self.start))) > 0
        blocks = rules.blocks[rules.table.blocks_of(self.heads)]
        barred = rules.evaluator.joined(bars)
        arrays = explore(rules.dynamics, blocks, rules.most_moves, is_start, barred, self.is_everywhere)
        return Graph(len(rules.table.over), *arrays)

    def _viable(self, bars: dict[str, StepTerms]) -> Graph:
        graph = self._explore(list(bars.values()))
        stuck = np.flatnonzero(graph.nodes_at(0, self.group, self.start) < 0)
        if len(stuck):
            raise self._stuck(stuck, bars)
        return graph

    def _log_reference(self, graph: Graph) -> Array:
        table = self.rules.table
        has_reference = "reference" in self.rules.arguments
        if isinstance(table, ChainTable):
            logs = np.log(table.matrices.data)[graph.moves]
        else:
            weights = table.actions.weights
            if not has_reference and len(set(weights[weights > 0])) == 1:
                counts = np.diff(graph.fans)
                return np.repeat(-np.log(np.arange(1, len(weights) + 1))[counts - 1], counts)
            logs = np.log(weights[graph.moves % len(weights)])
        if has_reference:
            with np.errstate(all="ignore"):
                logs += self._summed(graph, self.terms("reference").changed(np.log))
            self._refuse(graph, ~np.isfinite(logs), "reference")
        return normalised(graph, self.rules.dynamics, logs)

    def _refuse(self, graph: Graph, is_bad: Array, name: str) -> None:
        """Raise if an argument has a value that it must not have where an agent can be."""
        if is_bad.any():
            fault, advice = _FAULTS[name]
            place = self._place(graph, int(is_bad.argmax()))
            raise ModelError(f"{name}=`{self.rules.arguments[name]}` {fault} for {place}. {advice}")

    def _place(self, graph: Graph, arc: int) -> str:
        """An arc in words, with a row that can get there, since the rows of a group start from different states."""
        group, step = divmod(int(graph.arc_layers()[arc]), graph.steps)
        values = np.zeros(len(graph.moves))
        values[arc] = -1
        least = bellman(graph, self.rules.dynamics, values, False)
        can_reach = least[self.group % len(least), self.start] < 0
        row = int((can_reach if can_reach.any() else self.group == group).argmax())
        return f"{self.rows.describe(row)} in {self.rules.table.describe_move(step, int(graph.moves[arc]))}"

    def _stuck(self, stuck: Array, bars: dict[str, StepTerms]) -> ModelError:
        """The error for rows whose start has no viable move."""
        table = self.rules.table
        one = stuck[:1]
        alone = replace(self, rows=self.rows.take(one), group=np.zeros(1, dtype=np.int64), start=self.start[one])
        bars = {reason: terms.of_group(int(self.group[stuck[0]])) for reason, terms in bars.items()}
        row = self.rows.describe(int(stuck[0]))
        others = f" The same holds for at least {len(stuck) - 1:,} more." if len(stuck) > 1 else ""
        if isinstance(table, ChainTable):
            so_far: list[StepTerms] = []
            for reason, terms in bars.items():
                paths = "that are left" if so_far else "that the chain can take from its start"
                cause = f"{reason} on all {paths}"
                so_far.append(terms)
                if not len(alone._explore(so_far).moves):
                    break
            return ModelError(
                f"There is no allowed path for {row}: {cause}.{others} Remove the row or allow it a path."
            )
        graph = alone._explore([])
        cause = _dead_end(table, graph, {reason: self._summed(graph, terms) > 0 for reason, terms in bars.items()})
        return ModelError(
            f"There is no viable action for {row}: {cause}.{others} Remove the row, or allow it a way out."
        )


def _dead_end(process: ProcessTable, graph: Graph, barred: dict[str, Array]) -> str:
    """Follow the agent that holds out longest against the worst of luck, to where every action is ruled out.

    `graph` has one start and all that can follow it, and `barred` marks the arcs that each reason rules out.
    """
    count = len(process.actions)
    is_barred = np.any(list(barred.values()), axis=0).reshape(-1, count)
    moves = graph.moves.reshape(-1, count).astype(np.int64)
    lasts = np.full((graph.steps + 1, len(process)), graph.steps)  # the step to which each state can hold out
    best = np.zeros(lasts.shape, dtype=np.int64)  # and the move that does it
    for t in reversed(range(graph.steps)):
        nodes = slice(graph.layers[t], graph.layers[t + 1])
        answers = process.transitions[moves[nodes].ravel()]
        worst = np.minimum.reduceat(lasts[t + 1, answers.indices], answers.indptr[:-1]).reshape(-1, count)
        worst[is_barred[nodes]] = t
        lasts[t, graph.states[nodes]] = worst.max(axis=1)
        best[t, graph.states[nodes]] = moves[nodes, 0] + worst.argmax(axis=1)
    state = int(graph.states[0])
    last = int(lasts[0, state])
    way = "it starts in"
    for t in range(last):
        move = int(best[t, state])
        reached = process.transitions[[move]].indices
        state = int(reached[lasts[t + 1, reached].argmin()])
        way = f"whatever it does, it can meet a dead end. At best, {process.describe_move(t, move)} can lead to"
    node = int(graph.nodes_at(last, np.zeros(1, dtype=np.int64), np.array([state]))[0])
    causes = []
    for reason, arcs in barred.items():
        actions = np.flatnonzero(arcs[node * count : (node + 1) * count])
        if len(actions):
            names = [action_text(process.actions, action) for action in actions[:_MOST_ACTIONS]]
            more = f" and {len(actions) - len(names)} more" if len(actions) > len(names) else ""
            causes.append(f"{reason} for {', '.join(names)}{more}")
    return f"{way} {process.describe(state)}{member_text(process.axes, last)}, where {', and '.join(causes)}"
