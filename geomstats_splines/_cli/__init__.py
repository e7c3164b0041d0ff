"""The ``geomstats-splines`` command."""

from geomstats_splines._cli.command import main

__all__ = ["main"]
