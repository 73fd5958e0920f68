"""`python -m sparsetile`."""

import sys

from sparsetile.cli import main

if __name__ == "__main__":
    sys.exit(main())
