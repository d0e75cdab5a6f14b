"""``python -m xpanel``."""

import sys

from xpanel.cli import main

if __name__ == "__main__":
    sys.exit(main())
