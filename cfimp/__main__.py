"""``python -m cfimp``."""

import sys

from cfimp.cli import main

if __name__ == "__main__":
    sys.exit(main())
