"""The fast paths, one to a file.

A fast path replaces geomstats' operations on one space by vectorised closed forms. It must
give the same fit as the generic path, only sooner. A metric that is flat in a chart needs
none, since ``charts.py`` serves all of those.

Adding a fast path
------------------
**1. Add one file to this folder.** Every file here is imported when the first fit starts,
so there is no list to extend.

**2. Subclass one of these.** Each class's docstring lists what it requires.

`symmetric.ConstantCurvature`
    Spheres and any model of hyperbolic space, where transport changes a vector within one
    plane only. It needs five more methods, for local coordinates. See ``sphere.py``, the
    shortest example, and ``hyperboloid.py``.
`symmetric.SymmetricGeometry`, or `symmetric.MatrixGeometry` for square matrices
    Transport along a geodesic is the action of one small matrix. See ``grassmannian.py``.
`geometry.Geometry` together with `geometry.Adapter`
    Any other space, and the least to derive by hand: ``geometry_for`` can return ``self``,
    and ``roll`` can return `rolling.roll_at_once`. Unlike the two above, it is not used for
    a factor of a product, which then takes the generic path.

In every case you write ``import_points``, ``exp``, ``log`` and ``transport``. Three
defaults may be wrong for your space, so check them: ``inner`` is the dot product,
``at_cut_locus`` finds nothing, and ``has_positive_curvature`` is True. If coordinates can
be large, override ``rounding_scale`` too. Hold each point as the user's array, flattened.
Products rely on that layout, and so do the models that users have already fitted on the
generic path and pickled.

**3. Register it**, at the end of the file, for geomstats' classes of space and metric::

    @fast_path(Grassmannian, GrassmannianCanonicalMetric)
    def _subspaces(space: Space, metric: Any) -> Subspaces | None:
        return Subspaces(space.n, space.p) if space.dim else None

Return None to decline an instance, which then takes the generic path.

**4. Add the space to** ``tests/space_cases.py``. An entry in ``CASES`` runs the common
suite on it. Its name in ``FAST`` also compares it with the generic path, and checks its
rolling, its ``log`` and its refusal of points off the space. If geomstats has no transport
for it, list its names in ``WITHOUT_TRANSPORT`` in ``tests/test_plain.py``. If it is in
``SLOW`` in ``tests/spaces/test_every_space.py``, take it out. Then run
``pytest tests/spaces tests/test_plain.py -m "" -k WORD``, with one word of the name.

**5. List the space** in the table of fast paths in ``docs/reference/manifolds.md``.
"""
