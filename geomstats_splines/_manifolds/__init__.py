"""From a geomstats space to the `Geometry` that a fit sees. Start with `registry`."""
