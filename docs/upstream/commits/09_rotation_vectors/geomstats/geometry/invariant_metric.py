import geomstats.backend as gs


class BiInvariantMetric:
    def parallel_transport(self): ...

    def _transport_on_vectors(self, tangent_vec, base_point, direction, end_point):
        """Compute the parallel transport where points are rotation vectors.

        Translated to the Lie algebra from the left, a parallel field turns about
        the velocity of the geodesic, backwards and at half its speed.

        Parameters
        ----------
        tangent_vec : array-like, shape=[..., 3]
            Tangent vector at `base_point` to transport.
        base_point : array-like, shape=[..., 3]
            Initial point of the geodesic.
        direction : array-like, shape=[..., 3]
            Initial velocity of the geodesic.
        end_point : array-like, shape=[..., 3] or None
            End of the geodesic. At a half turn, it tells which of the two opposite
            rotation vectors is meant.

        Returns
        -------
        transported : array-like, shape=[..., 3]
            Tangent vector at the end of the geodesic.
        """
        if end_point is None:
            end_point = self.exp(direction, base_point)

        group = self._space
        to_algebra = group.tangent_translation_map(base_point, inverse=True)
        to_end_point = group.tangent_translation_map(end_point)
        rotation = group.matrix_from_rotation_vector(-to_algebra(direction) / 2)
        return to_end_point(gs.matvec(rotation, to_algebra(tangent_vec)))
