"""`verify`, which solves both ways and certifies each answer, and the closed forms."""

from mcot_cvx.certificate.checks import Check
from mcot_cvx.verification.gaussian import GaussianSolution, gaussian_closed_form
from mcot_cvx.verification.report import PlanReport, Report
from mcot_cvx.verification.verifier import verify

__all__ = ["Check", "GaussianSolution", "PlanReport", "Report", "gaussian_closed_form", "verify"]
