"""Sums over paths, from the declaration alone."""

from mcot_cvx.spaces.chain.certificate.sums import Trajectories

PART = Trajectories
