"""The dual solver's derivatives, held against differences of the certificate's dual function."""

import numpy as np

from mcot_cvx.certificate.moments import coefficients_of
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.model.data import Array
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.problem import program_of
from mcot_cvx.spaces.kinds import network_of, tilted_sums
from mcot_cvx.testing.case import Case
from mcot_cvx.testing.checking import require


class LogPartition:
    """`J(z)` without its linear term: `sum_i w_i log sum_j q_ij exp(-cost_ij / epsilon - z · f_ij)`.

    There is one `z` for each member of each constraint or penalty, and `f` is divided by its width.
    """

    def __init__(self, case: Case) -> None:
        self._epsilon, self._program = case.epsilon, program_of(case.problem)
        self._optimum = case.optimum
        widths = np.concatenate([np.zeros(0), *(moments.widths.ravel() for moments in self._optimum.moments)])
        self._unit = np.where(widths > 0, widths, np.inf)
        multipliers = [np.zeros(0), *(part.ravel() for part in self._optimum.multipliers.values())]
        self.optimum = np.concatenate(multipliers) * widths / case.epsilon

    def value(self, z: Array) -> float:
        """From the declaration alone."""
        statement, flat, spans = self._optimum.statement, self._epsilon * z / self._unit, self._program.spans
        entries = statement.declaration.requirements
        multipliers = {name: flat[spans[name]].reshape(m.shape) for name, m in self._optimum.multipliers.items()}
        means, coefficients = (
            means_in(*(side for entry in entries for side in entry.sides)),
            coefficients_of(entries, multipliers),
        )
        sums = statement.space.sums(means, None, coefficients, self._epsilon)
        bases = sum(float((weight * sums.means[key].base).sum()) for key, weight in coefficients.items())
        return -(sums.soft_minimum + bases) / self._epsilon

    def reach(self, step: Array) -> float:
        """The most by which a step in `z` moves two logits of one row apart."""
        return max(self._program.population.map(_widest_row, self._program.matrix.T @ (step / self._unit)))

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        """From the lowered operators, as the dual solver has them: minus the means, and their covariance."""
        program = self._program
        matrix = program.matrix.toarray() / self._unit[:, None]
        sums = program.population.sum(tilted_sums, Tilt(self._epsilon * z @ matrix, self._epsilon), True)
        return -(matrix @ sums.means + program.constants / self._unit), matrix @ sums.covariance @ matrix.T


def _widest_row(chunk: Chunk, coefficients: Array) -> float:
    network = network_of(chunk)
    scores, has_weight = network.scores(coefficients), np.bincount(network.group, network.supply)[network.group] > 0
    return float(-(network.reduced(scores)[0] + network.reduced(-scores)[0])[has_weight].min(initial=0))


def derivatives(case: Case) -> None:
    """The gradient is minus the moments and the Hessian is their mean conditional covariance."""
    function, rng = LogPartition(case), np.random.default_rng(case.seed)
    z = function.optimum + rng.normal(size=len(function.optimum))
    gradient, hessian = function.derivatives(z)
    here, step = function.value(z), 1e-2
    noise = 1e-14 * (1 + abs(here) + np.abs(z) @ np.abs(gradient))
    for _ in range(2):
        direction = rng.normal(size=len(z))
        direction /= max(function.reach(direction), 1e-3 * np.linalg.norm(direction), 1e-300)
        far_back, back, on, far_on = (function.value(z + k * step * direction) for k in (-2, -1, 1, 2))
        slope = (8 * (on - back) - (far_on - far_back)) / (12 * step)
        bend = (16 * (on + back) - (far_on + far_back) - 30 * here) / (12 * step**2)
        for name, ours, differences, rounding in [
            ("gradient", gradient @ direction, slope, noise / step),
            ("Hessian", direction @ hessian @ direction, bend, noise / step**2),
        ]:
            error = abs(ours - differences)
            require(error <= 1e-6 * abs(bend) + 10 * rounding, f"The {name} gives {ours}, differences {differences}.")


def newton_convergence(case: Case) -> None:
    """Near the optimum, a full Newton step squares the error, in the directions that the Hessian sees."""
    function, rng = LogPartition(case), np.random.default_rng(case.seed)
    target, hessian = function.derivatives(function.optimum)
    curvatures, axes = np.linalg.eigh(hessian)
    seen = curvatures > 1e-6
    if not seen.any():
        return
    axes, curvatures = axes[:, seen], curvatures[seen]
    direction = rng.normal(size=len(curvatures))
    direction /= function.reach(axes @ direction)
    for distance in (1e-1, 1e-2, 1e-3, 1e-4):
        before = distance * direction
        gradient, hessian = function.derivatives(function.optimum + axes @ before)
        after = before - np.linalg.solve(axes.T @ hessian @ axes, axes.T @ (gradient - target))
        # A log-partition function's third derivative is at most its second times the range of the logits.
        error, was = (float(np.sqrt(curvatures @ offset**2)) for offset in (after, before))
        most = was * distance + 1e-10 * (1 + np.abs(target).max())
        require(error <= most, f"A Newton step takes the error from {was:.2e} to {error:.2e}, not below {most:.2e}.")
