"""`python -m dpblocks` is the `dpblocks` command."""

import sys

from dpblocks.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
