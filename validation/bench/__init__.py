"""Speed and memory, as ratios to a peer in the same run at equal accuracy: `python -m validation.bench`."""
