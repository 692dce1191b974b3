"""The certificate and the closed forms. Nothing here imports lowering or a compiler."""

from mcot_cvx.verification.gaussian import GaussianSolution, gaussian_closed_form
from mcot_cvx.verification.report import Check, Report
from mcot_cvx.verification.verifier import verify

__all__ = ["Check", "GaussianSolution", "Report", "gaussian_closed_form", "verify"]
