"""Manifolds as a fit sees them: their operations, and unrolling and wrapping on them.

A fit never calls a geomstats space directly. It asks `registry.geometry_of` for a
`geometry.Geometry`, which offers ``exp``, ``log``, parallel transport and rolling on
batches of numpy arrays. A space gets its `Geometry` in one of three ways:

1. *A chart.* If the metric is the pullback of a Euclidean one, as the log-Euclidean metric
   is, the fit is the flat spline of the images (``charts.py``).
2. *A fast path.* Our own closed forms for one space, in one file of ``adapters/``.
3. *The generic path.* Any other space is served through the methods of its own metric
   (``generic.py``), once these have passed some checks near the data (``probe.py``).

Read ``geometry.py`` first, then ``adapters/sphere.py``. **To add a fast path, follow the
steps in** ``adapters/__init__.py``.

=================  =====================================================================
``geometry.py``    The interfaces `Geometry`, `Adapter`, `Rolling` and `Observations`
``registry.py``    The choice among the three ways above, and `fast_path`
``rolling.py``     Implementations of `Rolling` that work on any manifold
``symmetric.py``   Base classes for symmetric spaces, which most fast paths extend
``curve.py``       The fitted curve: a flat spline, wrapped about a base path
``membership.py``  Checks that the data lie on the space
``matrices.py``    Matrix exponentials, logarithms and other functions of stacks
``flat.py``        Euclidean space
``products.py``    Product manifolds
``shapes/``        Kendall's shape space and the size-and-shape space
=================  =====================================================================
"""
