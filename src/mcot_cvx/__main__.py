"""`python -m mcot_cvx` is the `mcot-cvx` command."""

from mcot_cvx.cli.app import main

if __name__ == "__main__":
    main()
