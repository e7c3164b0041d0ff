"""``python -m geomstats_splines``: the same as the ``geomstats-splines`` command."""

import sys

from geomstats_splines._cli import main

if __name__ == "__main__":
    sys.exit(main())
