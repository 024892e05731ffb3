"""python -m kssreg"""

import sys

from kssreg._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
