"""Expectations under a policy, from the declaration alone."""
