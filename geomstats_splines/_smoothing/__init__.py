"""Euclidean smoothers and the choice of lambda. Nothing here knows of manifolds."""
