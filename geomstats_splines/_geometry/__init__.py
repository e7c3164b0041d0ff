"""Shape spaces, their metrics and their parallel transport, on any geomstats back end."""
