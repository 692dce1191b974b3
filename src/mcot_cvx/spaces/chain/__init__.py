"""Choices that are the paths of a Markov chain."""
