"""Makes `python -m pnpgrid.lab` the same as the `pnpgrid` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
