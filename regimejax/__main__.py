"""`python -m regimejax`."""

import sys

from regimejax.cli import main

if __name__ == "__main__":
    sys.exit(main())
