"""`python -m validation.bench [CASE ...]`."""

import sys

from validation.bench.runner import main

if __name__ == "__main__":
    sys.exit(main())
