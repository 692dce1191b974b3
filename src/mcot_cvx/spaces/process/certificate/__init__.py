"""Expectations under a policy, from the declaration alone."""

from mcot_cvx.spaces.process.certificate.sums import Decisions

PART = Decisions
