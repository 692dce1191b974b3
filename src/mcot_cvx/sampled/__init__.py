"""Rows or choices that can only be sampled, and the Monte Carlo method that solves for them."""
