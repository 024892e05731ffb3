"""Run the `kssreg` command as `python -m kssreg`, and exit with its status."""

import sys

from kssreg._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
