"""The linear programme at epsilon 0, by column generation.

`master` states the programme. `start` chooses its first columns from a solve at a small epsilon. `generation` then
alternates between the `restricted` master and `pricing`, and `solve` turns the result into an answer.
A `transportation` problem has a restricted master of its own.
"""
