"""Speed and memory, as ratios to a peer in the same run at equal accuracy: `python -m validation.bench`.

Any module of this package may have a list `CASES` of functions, each of which yields `timing.Line`s.
"""
