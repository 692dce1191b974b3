"""A regular package, so that it wins over any other project's installed `tests`."""
