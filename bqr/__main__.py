"""`python -m bqr`."""

import sys

from bqr.cli import main

if __name__ == "__main__":
    sys.exit(main())
