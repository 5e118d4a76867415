"""`python -m jaxwf`."""

import sys

from jaxwf.cli import main

if __name__ == "__main__":
    sys.exit(main())
