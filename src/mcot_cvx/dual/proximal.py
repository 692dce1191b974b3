"""The name by which `solve` still fetches the proximal step."""

from mcot_cvx.dual.convex.steps import proximal_step

ConicStep = proximal_step
