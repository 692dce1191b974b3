"""One module per study. Each has `run(folder) -> Findings` and a docstring that opens its section."""
