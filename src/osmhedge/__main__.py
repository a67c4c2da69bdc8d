"""`python -m osmhedge`."""

import sys

from osmhedge.cli import main

if __name__ == "__main__":
    sys.exit(main())
