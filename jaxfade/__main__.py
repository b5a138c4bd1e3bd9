"""`python -m jaxfade` is the `jaxfade` command."""

import sys

from jaxfade.cli import main

if __name__ == "__main__":
    sys.exit(main())
