"""Euclidean smoothing. Nothing here knows of manifolds.

`penalty` defines the spline, `penalised` computes it, `noise` estimates the noise, and
`selection` holds the criteria and the search for lambda. `series` is the form of the data.
"""
