"""The `mcot-cvx` command: arguments, files and printing."""
