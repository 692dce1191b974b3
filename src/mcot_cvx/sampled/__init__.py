"""Rows or choices that can only be sampled, and the Monte Carlo method that solves for them.

`model` declares a sampler. In each round of `method`, `batches` draws a sample and `estimate` solves it, with `bias`
correcting for drawn choices. `infeasibility` judges a sample that has no optimum, and `plan` is what the user reads.
"""
