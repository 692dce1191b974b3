"""Answers to transport problems with a marginal, right and wrong, that no solver of ours has touched."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, softmax, xlogy

import mcot_cvx as mc
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.labels import labelled
from mcot_cvx.model.moment_values import moment_value
from mcot_cvx.model.populations import table_of
from mcot_cvx.problem import declaration_of
from mcot_cvx.results.solution import amended


def transport(cost, epsilon, constraint=None, penalty=None):
    """Each of `constraint` and `penalty` is a function of the marginal, and is named "m"."""
    rows, choices = cost.shape
    x, y = mc.Source({"i": np.arange(rows)}), mc.Choice({"j": np.arange(choices)})
    marginal = mc.E(y.j == mc.Index("j", np.arange(choices)))
    constraints, penalties = ({"m": term(marginal)} if term else {} for term in (constraint, penalty))
    return mc.Problem(x, y, cost=cost, constraints=constraints, penalties=penalties, epsilon=epsilon)


def gibbs(cost, epsilon, multipliers):
    return softmax(-(cost + multipliers) / epsilon, axis=1) / len(cost)


def sinkhorn(cost, epsilon, target, weight=np.inf):
    """The multipliers of `marginal == target`, or of `weight * kl_div(marginal, target)`."""
    multipliers = np.zeros(len(target))
    for _ in range(3000):
        marginal = gibbs(cost, epsilon, multipliers).sum(axis=0)
        before, multipliers = multipliers, (multipliers + epsilon * np.log(marginal / target)) / (1 + epsilon / weight)
        multipliers -= target @ multipliers if weight > 1e6 else weight * logsumexp(multipliers / weight, b=target)
        if np.abs(multipliers - before).max() < 2e-16:
            break
    return multipliers


def answer(problem, cost, joint, multipliers, penalty=0.0):
    """A Solution with this plan and these multipliers, whose figures are honestly those of the plan."""

    class ByHand(mc.Solution):
        def plan(self):
            return joint

        def kernel(self):
            return sparse.csr_array(joint * len(joint))

        def evaluate(self, moment):
            def mean_of(mean):
                values = evaluate(mean.expression, table_of(problem.x), table_of(problem.y))
                return (values * joint).sum(axis=(-2, -1))

            return labelled(moment_value(moment, mean_of, {}), moment.indexes)

        def refuse(self, *_):
            raise mc.ModelError("This answer has only a plan and multipliers.")

        policy = to_frame = sample = refuse

    blank = mc.Problem(problem.x, problem.y, cost=0, epsilon=1).solve()
    paid, kl = float(joint[joint > 0] @ cost[joint > 0]), float(xlogy(joint, joint * joint.size).sum())
    figures = {"value": paid + problem.epsilon * kl + penalty, "transport_cost": paid, "kl": kl, "penalty": penalty}
    solution = replace(blank, epsilon=problem.epsilon, **figures)
    solution = amended(solution, declaration=declaration_of(problem), multipliers={"m": multipliers[None]})
    return ByHand(**vars(solution))
