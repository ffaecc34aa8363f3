"""``python -m rca_astro``: the same as the ``rca-astro`` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
