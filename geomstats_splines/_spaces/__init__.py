"""Manifolds as a fit sees them: their operations, and unrolling and wrapping on them.

Start with `geometry`, the interface, and `adapters/sphere.py`, which implements it.
"""
