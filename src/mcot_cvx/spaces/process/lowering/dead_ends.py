"""Why a start has no viable action, in the user's words."""

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import member_text
from mcot_cvx.spaces.process.lowering.graph import Graph
from mcot_cvx.spaces.process.model.table import ProcessTable, action_text

_MOST_ACTIONS = 3  # that a message lists


def dead_end(process: ProcessTable, graph: Graph, barred: dict[str, Array]) -> str:
    """Follow the agent that holds out longest against the worst of luck, to where every action is ruled out.

    `graph` has one start and all that can follow it, and `barred` marks the arcs that each reason rules out.
    """
    steps, count = len(process.over), len(process.actions)
    is_barred = np.any(list(barred.values()), axis=0).reshape(-1, count)
    lasts, best = np.full((steps + 1, len(process)), steps), np.zeros((steps, len(process)), dtype=np.int64)
    for t in reversed(range(steps)):
        nodes = slice(graph.layers[t], graph.layers[t + 1])
        moves = process.transitions[int(graph.blocks[0, t]) + graph.pairs.reshape(-1, count)[nodes].ravel()]
        worst = np.minimum.reduceat(lasts[t + 1, moves.indices], moves.indptr[:-1]).reshape(-1, count)
        worst[is_barred[nodes]] = t
        lasts[t, graph.states[nodes]], best[t, graph.states[nodes]] = worst.max(axis=1), worst.argmax(axis=1)
    state, way = int(graph.states[0]), "it starts in"
    for t in range(last := int(lasts[0, state])):
        pair = state * count + int(best[t, state])
        reached = process.transitions[[int(graph.blocks[0, t]) + pair]].indices
        state = int(reached[lasts[t + 1, reached].argmin()])
        way = f"whatever it does, it can meet a dead end. At best, {process.describe_pair(t, pair)} can lead to"
    node = int(graph.nodes_at(last, np.zeros(1, dtype=np.int64), np.array([state]))[0])
    causes = []
    for reason, arcs in barred.items():
        if len(actions := np.flatnonzero(arcs[node * count : (node + 1) * count])):
            names = [action_text(process.actions, action) for action in actions[:_MOST_ACTIONS]]
            more = f" and {len(actions) - len(names)} more" if len(actions) > len(names) else ""
            causes.append(f"{reason} for {', '.join(names)}{more}")
    return f"{way} {process.describe(state)}{member_text(process.axes, last)}, where {', and '.join(causes)}"
