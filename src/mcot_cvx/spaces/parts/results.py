"""A joint plan, which is one ordinary plan for each part."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy import special

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import Answer, TiltedKernel
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.merging import smallest
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moments import Mean, Moment
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.parts import JointDeclaration, Part
from mcot_cvx.model.table import Table
from mcot_cvx.results.plan import Plan
from mcot_cvx.spaces.parts.chunk import PartKernel, Place
from mcot_cvx.spaces.parts.dual import PartGibbs
from mcot_cvx.spaces.parts.lowering import JointProgram
from mcot_cvx.spaces.parts.network import PartNetwork


class JointPlan(Plan):
    gibbs = PartGibbs
    network = PartNetwork
    program: JointProgram

    @cached_property
    def parts(self) -> dict[str, Plan]:
        """Their answers' cost, divergence and penalty are NaN, since those take a pass: see `measured_parts`."""
        program = self.program
        return {
            name: program.recipe.kinds[name].plan(own, self._answer_of(name)) for name, own in program.parts.items()
        }

    def measured_parts(self, declaration: Declaration, parameters: Values) -> dict[str, Plan]:
        assert isinstance(declaration, JointDeclaration)
        limits = self.program.limits(parameters)
        plans = {}
        for name, plan in self.parts.items():
            part = declaration.parts[name]
            cost, kl = self._cost_and_kl(name)
            if self.answer.kernel_multipliers is not None:  # then the program's cost is not the declared one
                cost = plan.linear_part(Mean(part.declaration.cost, None, False)).item()
            answer = replace(plan.answer, transport_cost=cost, kl=kl, penalty=self._own_penalty(part, limits))
            plans[name] = self.program.recipe.kinds[name].plan(plan.program, answer)
        return plans

    def linear_part(self, moment: Moment) -> Array:
        return sum((plan.linear_part(own) for plan, own in self._terms(moment)), np.zeros(size_of(moment.indexes)))

    def variances(self, moment: Moment) -> Array:
        return sum((plan.variances(own) for plan, own in self._terms(moment)), np.zeros(size_of(moment.indexes)))

    def _terms(self, moment: Moment) -> Iterator[tuple[Plan, Moment]]:
        """The plan of each part that the moment reads, with its own terms."""
        return ((self.parts[name], own) for name, own in self.program.recipe.declaration.split(moment).items())

    def _means_of(self, moment: Moment) -> NoReturn:
        raise TypeError("Only the plan of a part measures a moment.")

    def joint(self) -> NoReturn:
        self.require_one_part("plan")

    def policy(self, rows: Table | None = None) -> NoReturn:
        self.require_one_part("policy")

    def frame(self) -> NoReturn:
        self.require_one_part("to_frame")

    def sample(self, rng: np.random.Generator, rows: Table | None = None) -> NoReturn:
        self.require_one_part("sample")

    def require_one_part(self, method: str) -> NoReturn:
        names = list(self.program.parts)
        raise ModelError(
            f"Each part of a Joint has rows and choices of its own, so ask one of {names}, as in "
            f"solution.parts[{names[0]!r}].{method}()."
        )

    def _answer_of(self, name: str) -> Answer:
        joint = self.answer
        place = self.program.places[name]
        rows = self.program.rows[name]
        narrowed = joint.kernel_multipliers
        kernel: Callable[[Chunk], Array] = PartKernel(joint.kernel, place)
        if isinstance(joint.kernel, TiltedKernel):
            kernel = TiltedKernel(place.gibbs, place.own_tilt(joint.kernel.tilt))
        with np.errstate(over="ignore"):
            return replace(
                joint,
                multipliers=joint.multipliers[rows] / place.share,
                kernel_multipliers=None if narrowed is None else narrowed[rows] / place.share,
                means=joint.means[place.features] / place.share,
                kernel=kernel,
                transport_cost=np.nan,
                kl=np.nan,
                penalty=np.nan,
            )

    def _cost_and_kl(self, name: str) -> tuple[float, float]:
        program = self.program.parts[name]
        place = self.program.places[name]
        kernel = self.parts[name].answer.kernel
        if isinstance(kernel, TiltedKernel):
            population = smallest(program).population.for_passes(kernel.tilt.epsilon)
            cost, kl = population.sum(_gibbs_figures, place, kernel.tilt)
        else:
            cost, kl = program.population.sum(_flow_figures, place, kernel)
        return float(program.summary.least_cost + cost), max(float(kl), 0.0)

    def _own_penalty(self, part: Part, limits: Limits) -> float:
        """What the part's own soft constraints and penalties add to its value."""
        program = self.program
        means = self.answer.means
        own = [entry for entry in program.declaration.requirements if entry.name in part.names.keys() - part.shared]
        excess = limits.excess(means)
        total = sum(entry.price * excess[program.spans[entry.name]].sum() for entry in own if entry.price < np.inf)
        if any(entry.kind == "penalty" for entry in own):
            from mcot_cvx.lowering.convex.terms import ConvexTerms  # loads CVXPY

            convex = [entry for entry in own if entry.function is not None]
            rows = np.r_[tuple(program.spans[entry.name] for entry in convex)]
            total += ConvexTerms(limits, None, convex).value((program.matrix @ means / limits.scale)[rows])
        return float(total / part.share)


def _gibbs_figures(chunk: Chunk, place: Place, tilt: Tilt) -> Array:
    """The cost above the least, and the divergence, from the kernel's own sums."""
    sums = place.gibbs(chunk, tilt).sums(False)
    kl = -(sums.cost + tilt.coefficients @ sums.means) / tilt.epsilon - sums.log_partition
    absorbed = 0.0 if tilt.absorbed is None else sums.absorbed_cost - tilt.absorbed @ sums.means
    return np.array([sums.cost + absorbed, kl])


def _flow_figures(chunk: Chunk, place: Place, kernel: Callable[[Chunk], Array]) -> Array:
    """The same for any kernel."""
    network = place.network(chunk)
    policy = np.empty(network.fans.size)
    policy[network.kernel(np.arange(len(policy)))] = kernel(chunk)
    flow = network.flow(policy)
    used = np.flatnonzero(flow)
    kl = special.xlogy(flow[used], policy[used]).sum() - flow[used] @ network.log_reference()[used]
    return np.array([flow[used] @ network.cost[used], kl])
